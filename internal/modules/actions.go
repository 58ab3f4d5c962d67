package modules

import (
	"errors"
	"fmt"
	"log/slog"
	"net/mail"
	"slices"
	"strings"
	"time"
	"unicode"

	"autoban/internal/base/logging"
	"autoban/internal/base/template"
	"autoban/internal/config"
	"autoban/internal/core/policies"
	"autoban/internal/output/enforce"
	"autoban/internal/output/notice"
	"autoban/nftstate"
	"autoban/watchers/filter"
)

// Actions are a policy's other enforcers and its notices.
type Actions struct {
	Enforcement
	Notices
	Log      template.Template
	LogLevel slog.Level

	policy string
}

// Enforcement says what drops a policy's jail. A text that is empty names nothing.
type Enforcement struct {
	Set4, Set6        string
	IPSet4, IPSet6    string
	Ban, Unban, Check string
	CommandTimeout    time.Duration // 0 for the default

	drop *bool // nil: unless something else does
}

// Actions returns a policy's.
func (c *Config) Actions(p *policies.Policy) *Actions { return &c.drafts[p].actions }

// Drops reports whether autoban's own rule drops the policy's jail.
func (a *Actions) Drops() bool {
	if a.drop != nil {
		return *a.drop
	}
	return len(a.Targets()) == 0
}

// Targets lists what else drops the policy's jail.
func (a *Actions) Targets() []enforce.Target {
	commands := enforce.Target{Ban: a.Ban, Unban: a.Unban}
	if strings.Contains(a.Ban+a.Unban, "{policy}") {
		commands.Policy = policies.Label(a.policy)
	}
	return slices.DeleteFunc([]enforce.Target{
		{Set: a.Set4}, {Set: a.Set6, IPv6: true}, {IPSet: a.IPSet4}, {IPSet: a.IPSet6, IPv6: true}, commands,
	}, func(t enforce.Target) bool { return t.Set+t.IPSet+t.Ban == "" })
}

// readActions finds the default policy's actions in a, if it reads a named one.
func readActions(a *Actions, s *config.Section) {
	config.Get(s, "drop", &a.drop, config.UnlessEmpty(asOptionalBool))
	config.Get(s, "set4", &a.Set4, config.UnlessEmpty(asUserSet))
	config.Get(s, "set6", &a.Set6, config.UnlessEmpty(asUserSet))
	config.Get(s, "ipset4", &a.IPSet4, asIPSet)
	config.Get(s, "ipset6", &a.IPSet6, asIPSet)
	if s.Has("ban_command") { // The inherited ones would not fit it.
		a.Unban, a.Check = "", ""
	}
	config.GetAs(s, "ban_command", config.Verbatim, &a.Ban, asCommand)
	for _, other := range []struct {
		key string
		dst *string
	}{{"unban_command", &a.Unban}, {"check_command", &a.Check}} {
		config.GetAs(s, other.key, config.Verbatim, other.dst, asCommand)
		if *other.dst != "" && a.Ban == "" && !s.Has("ban_command") {
			s.Fail(other.key, "it needs a ban_command")
		}
	}
	config.Get(s, "command_timeout", &a.CommandTimeout, config.Time)

	config.GetAs(s, "log", config.Verbatim, &a.Log, template.Parse)
	config.Get(s, "loglevel", &a.LogLevel, config.UnlessEmpty(logging.ParseLevel))
	readNotices(&a.Notices, s)
}

func asOptionalBool(text string) (*bool, error) {
	value, err := config.Bool(text)
	return &value, err
}

func asUserSet(text string) (string, error) {
	name, err := nftstate.ParseUserSetName(text)
	return name.String(), err
}

func asIPSet(name string) (string, error) {
	if len(name) > enforce.MaxIPSetName || strings.ContainsFunc(name, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }) {
		return "", fmt.Errorf("%q is not the name of an ipset: write one word of up to %d characters", name, enforce.MaxIPSetName)
	}
	return name, nil
}

func asCommand(text string) (string, error) {
	command, err := template.ParseCommand(text)
	if err != nil || len(command) == 0 {
		return "", err
	} else if slices.ContainsFunc(command[0].Fields(), func(name string) bool { return name != "family" }) {
		return "", errors.New("the name of the program can have no field but {family}")
	}
	for _, name := range command.CodeFields() {
		if !slices.Contains(notice.OwnFields, name) {
			return "", fmt.Errorf(`{%s} may hold what an attacker wrote, and the shell would run it: pass it on as in sh -c '... "$1"' sh {%[1]s}`, name)
		}
	}
	return text, nil
}

// asRecipient also takes the bare name of a user on this host.
func asRecipient(text string) (string, error) {
	whole := text
	if !strings.Contains(text, "@") {
		whole += "@localhost"
	}
	if address, err := mail.ParseAddress(whole); err != nil || address.Address != whole || text[0] == '-' {
		return "", fmt.Errorf("%q is not a mail address, such as root@example.org", text)
	}
	return text, nil
}

// checkActions runs when all sections have been read.
func (c *Config) checkActions() {
	for _, p := range c.Policies {
		draft := c.drafts[p]
		if p.PerPort() { // No other enforcer can block one port.
			draft.actions.Enforcement = Enforcement{}
		} else if draft.section != nil {
			c.checkOwnActions(&draft.actions, draft.section)
		}
		p.NoDrop = !draft.actions.Drops()
		for _, t := range draft.actions.Targets() {
			p.Enforced4 = p.Enforced4 || !t.IPv6
			p.Enforced6 = p.Enforced6 || t.IPv6 || t.Ban != ""
		}
	}
	for _, jail := range All[Jail](c) {
		c.settleJail(jail)
	}
}

// checkOwnActions leaves what is inherited to the default policy, so that a fault is told once.
func (c *Config) checkOwnActions(a *Actions, s *config.Section) {
	check := func(key string, fields []string) {
		for _, name := range fields {
			if s.Has(key) && !slices.Contains(notice.OwnFields, name) && !slices.Contains(c.remoteFields(), name) {
				s.Fail(key, "there is no field {%s}: use one of %s", name, strings.Join(slices.Concat(notice.OwnFields, c.remoteFields()), ", "))
			}
		}
	}
	check("log", a.Log.Fields())
	for _, pair := range [][2]string{{"ban_command", a.Ban}, {"unban_command", a.Unban}, {"check_command", a.Check}} {
		command, _ := template.ParseCommand(pair[1]) // It was parsed when it was read.
		check(pair[0], command.Fields())
	}
	for _, pair := range [][2]string{{"set4", a.Set4}, {"set6", a.Set6}} {
		if set := pair[1]; s.Has(pair[0]) && (strings.HasPrefix(set, "ip "+c.Table+" ") || strings.HasPrefix(set, "ip6 "+c.Table+" ")) {
			s.Fail(pair[0], "that is autoban's own table: name a set in your firewall's")
		}
	}
}

// remoteFields lists the fields whose values a client may have chosen.
func (c *Config) remoteFields() []string {
	names := []string{"account"}
	for _, source := range c.Sources() {
		if source.Filter == nil || source.Filter.Fail2ban != nil { // The latter has no fields, and takes long to compile.
			continue
		}
		if f, err := filter.New(*source.Filter); err == nil {
			names = append(names, f.Fields()...)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
