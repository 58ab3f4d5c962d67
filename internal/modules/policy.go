package modules

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/config"
	"autoban/internal/core/accounts"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A policyDraft is what the configuration says of a policy beyond what core needs to know.
type policyDraft struct {
	actions Actions
	section *config.Section // nil if it has none of its own
	then    string
	capped  bool // maxjailtime was given
}

func (c *Config) addDefaultPolicy() {
	p := &policies.Policy{
		Policy: ladder.Policy{
			MaxCount: 10, WatchTime: 20 * time.Minute, JailTime: 20 * time.Minute, RepeatMult: 6, MaxJailTime: 1000 * duration.Day,
		},
		MaxJailed: 100000, MaxWatched: 100000, OfficeSize: 3, Bait: baitOf(accounts.DefaultBait()),
	}
	c.Policies, c.drafts = []*policies.Policy{p}, map[*policies.Policy]*policyDraft{p: {}}
}

// addPolicy adds one that has all of the default policy but then.
func (c *Config) addPolicy(name string) *policies.Policy {
	p, draft := *c.Policies[0], *c.drafts[c.Policies[0]]
	p.Name, draft.actions.policy, draft.then = name, name, ""
	c.Policies, c.drafts[&p] = append(c.Policies, &p), &draft
	return &p
}

func (c *Config) readNamedPolicy(s *config.Section) {
	if s.Name == policies.DefaultName || s.Name == nftstate.PortPolicy {
		s.FailWhole("the name %q is taken: choose another", s.Name)
	}
	for _, jail := range All[Jail](c) {
		if jail.Policy.Name == s.Name { // The section adjusts the jail's policy.
			c.readPolicy(jail.Policy, s)
			return
		}
	}
	c.readPolicy(c.addPolicy(s.Name), s)
}

func (c *Config) readPolicy(p *policies.Policy, s *config.Section) {
	draft := c.drafts[p]
	draft.section = s
	config.Get(s, "maxcount", &p.MaxCount, config.Between(1, config.Unbounded))
	config.Get(s, "watchtime", &p.WatchTime, config.Time)
	config.Get(s, "jailtime", &p.JailTime, config.Sentence)
	config.Get(s, "repeatmult", &p.RepeatMult, config.Factor)
	config.Get(s, "maxjailtime", &p.MaxJailTime, func(text string) (time.Duration, error) {
		limit, err := config.Sentence(text)
		return cmp.Or(limit, config.Longest), err
	})
	draft.capped = draft.capped || s.Has("maxjailtime")
	if !draft.capped {
		p.MaxJailTime = max(p.MaxJailTime, p.JailTime)
	}
	config.Get(s, "parole", &p.NoParole, func(text string) (bool, error) {
		parole, err := config.Bool(text)
		return !parole, err
	})
	config.Get(s, "trusttime", &p.TrustTime, config.TimeOrZero)
	readStrangers(p, s)
	config.Get(s, "maxjailed", &p.MaxJailed, config.Between(0, config.Unbounded))
	config.Get(s, "maxwatched", &p.MaxWatched, config.Between(0, config.Unbounded))
	config.GetAll(s, "ports", config.Plain, &p.Ports, asPorts)
	config.Get(s, "then", &draft.then, config.Text)
	readActions(&draft.actions, s)
}

func readStrangers(p *policies.Policy, s *config.Section) {
	config.Get(s, "office", &p.OfficeSize, func(text string) (int, error) {
		if on, err := config.Bool(text); err == nil && !on {
			return 0, nil
		}
		return config.Between(2, config.Unbounded)(text)
	})
	config.Get(s, "strangers", &p.Strict, func(text string) (bool, error) {
		word, err := config.OneOf("normal", "strict")(text)
		return word == "strict", err
	})
	if p.Strict && p.TrustTime == 0 && s.Has("strangers") {
		s.Fail("strangers", "without trusttime no login is remembered, and everybody would be a stranger: set trusttime = 1d")
	}
	var names []string
	config.GetAll(s, "bait", config.Plain, &names, config.List(func(name string) (string, error) {
		if name != "+" && strings.Trim(name, "+0123456789") == "" {
			return "", fmt.Errorf("%s is a number, and a phone that is being set up may well fail on one: name only words", name)
		}
		return strings.ToLower(name), nil
	}))
	if s.Has("bait") {
		p.Bait = baitOf(names)
	}
}

// baitOf takes + for the built-in names.
func baitOf(names []string) map[string]bool {
	bait := map[string]bool{}
	if i := slices.Index(names, "+"); i >= 0 {
		names = slices.Concat(names[:i], names[i+1:], accounts.DefaultBait())
	}
	for _, name := range names {
		bait[name] = true
	}
	return bait
}

// asPorts lets a bare number go on with the protocol before it, as in "tcp/25,465,587".
func asPorts(text string) ([]nftstate.PortRange, error) {
	if strings.EqualFold(text, "all") {
		return nil, nil
	}
	var protocol string
	return config.List(func(word string) (nftstate.PortRange, error) {
		if name, _, ok := strings.Cut(word, "/"); ok {
			protocol = name + "/"
		} else {
			word = protocol + word
		}
		return nftstate.ParsePortRange(word)
	})(text)
}

// linkPolicies runs when all sections have been read.
func (c *Config) linkPolicies() {
	for _, p := range c.Policies {
		draft := c.drafts[p]
		if draft.then == "" {
			continue
		}
		var err error
		p.Then, err = c.FindPolicy(draft.then)
		if err != nil {
			draft.section.Fail("then", "%v", err)
		} else if p.Then.PerPort() {
			draft.section.Fail("then", "%s takes only what comes through its socket", p.Then.Name)
		}
		var chain []string
		for next := p; next != nil; next = next.Then {
			label := policies.Label(next.Name)
			again := slices.Contains(chain, label)
			chain = append(chain, label)
			if again {
				draft.section.Fail("then", "the policies form a cycle: %s", strings.Join(chain, " → "))
				p.Then = nil
				break
			}
		}
	}
}
