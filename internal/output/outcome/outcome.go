// Package outcome checks that bans work. A source that goes on failing after its ban is not being stopped.
package outcome

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/health"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/watchers"
)

// Outcomes are the verdicts that a Checker must hear.
var Outcomes = []judge.Outcome{judge.Unstopped, judge.Added, judge.Deleted}

const (
	// grace covers what was under way at the ban.
	grace = 2 * time.Second
	// tooMany failures after that show that the ban has no effect.
	tooMany = 10
	// memory is how long a source is remembered after its last failure.
	memory     = 20 * time.Minute
	maxSources = 4096
)

// refusalReasons are those of the failures that a proxy's log can show for a request that it has refused.
// A wrong password is not one: whoever gets to try it has not been stopped.
var refusalReasons = []string{"probe", "denied", "flood", "match", "contains", "failure", "failregex"}

// A Leak is a banned source that keeps failing. Its JSON is part of autoban why --json.
type Leak struct {
	Set      string    `json:"set"`
	Source   string    `json:"source"` // the watcher that hears of it
	Failures int       `json:"failures"`
	Last     time.Time `json:"last"`
	Cause    string    `json:"cause"` // the likely one
	Cure     string    `json:"cure"`
}

type tally struct {
	Leak
	banned  time.Time
	ends    time.Time // zero for never
	retries int
}

// A Checker is safe for concurrent use. Its zero value needs only Settings and Refused.
type Checker struct {
	Settings func() *policies.Settings
	Refused  func(netip.Addr) bool // whether a proxy has lately been told to refuse an address

	mu      sync.Mutex
	tallies map[nftstate.Key]*tally // by the ban; in the blacklist, by the address
}

// Run keeps the health of the bans until the context ends.
func (c *Checker) Run(ctx context.Context, feed *judge.Feed, log *slog.Logger) {
	part := health.New(log, "bans")
	defer part.Close()
	part.OnRefresh(c.problem)
	for ctx.Err() == nil {
		fault := c.problem()
		part.Set(fault)
		var again <-chan time.Time
		if fault != nil {
			again = time.After(time.Minute)
		}
		select {
		case <-feed.Ready():
			verdicts, _ := feed.Take()
			c.take(verdicts)
			time.Sleep(20 * time.Millisecond) // In a flood, many verdicts share one look at all sources.
		case <-again:
		case <-ctx.Done():
		}
	}
}

func (c *Checker) take(verdicts []*judge.Verdict) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, v := range verdicts {
		switch e := v.Element; {
		case v.Outcome == judge.Unstopped:
			c.countLocked(v)
		case v.Outcome == judge.Added && e.Set.Role == nftstate.Whitelist:
			maps.DeleteFunc(c.tallies, func(key nftstate.Key, _ *tally) bool { return e.Net.Overlaps(key.Net) })
		case v.Outcome == judge.Deleted && e.Set.Role == nftstate.Blacklist:
			maps.DeleteFunc(c.tallies, func(key nftstate.Key, _ *tally) bool { return key.Set == e.Set && e.Net.Overlaps(key.Net) })
		case v.Outcome == judge.Deleted:
			delete(c.tallies, e.Key)
		}
	}
}

// endOf returns when an element that was read at some time runs out, or zero for never.
func endOf(e nftstate.Element, read time.Time) time.Time {
	if e.Timeout == 0 {
		return time.Time{}
	}
	return read.Add(e.Left)
}

func hasPassed(end time.Time) bool { return !end.IsZero() && time.Now().After(end) }

// delay returns how long a line has taken to reach the log. It leaves out whole quarters of an hour,
// by which the writer's time zone may differ from ours.
func delay(stamp, heard time.Time) time.Duration {
	if stamp.IsZero() {
		return 0
	}
	gap := heard.Sub(stamp)
	return max(gap-gap.Round(15*time.Minute), 0)
}

func (c *Checker) countLocked(v *judge.Verdict) {
	ban, happened := v.Element, v.Time.Add(-v.Latency)
	t := c.tallies[ban.Key]
	banned := v.Time.Add(-ban.Age())
	if t == nil || ban.Timeout != 0 && banned.After(t.banned.Add(grace)) { // Each sentence is counted anew.
		if len(c.tallies) >= maxSources {
			maps.DeleteFunc(c.tallies, func(_ nftstate.Key, t *tally) bool { return t.Failures < tooMany })
		}
		if len(c.tallies) >= maxSources {
			return
		}
		if c.tallies == nil {
			c.tallies = map[nftstate.Key]*tally{}
		}
		// A ban for ever gives its start to the second. One that does not say is taken to have begun now.
		if since := ban.Note().Since; !since.IsZero() {
			banned = since.Add(time.Second)
		}
		t = &tally{Leak: Leak{Set: ban.Set.String(), Last: happened}, banned: banned}
		c.tallies[ban.Key] = t
	}
	t.ends = endOf(ban, v.Time)
	if happened.Sub(t.banned)-delay(v.Event.Stamp, happened) <= grace {
		return
	}
	if slices.Contains(refusalReasons, v.Event.Reason) && c.Refused(v.Event.Addr) {
		return
	}
	if v.Event.Part == watchers.Retry {
		t.retries += v.Event.Count
		t.Failures += t.retries / watchers.RetriesPerFailure
		t.retries %= watchers.RetriesPerFailure
	} else {
		t.Failures += v.Event.Count
	}
	t.Last = happened
	t.Source = v.Event.Source
	t.Cause, t.Cure = likelyCause(c.Settings(), ban.Set)
}

func likelyCause(c *policies.Settings, set nftstate.Set) (cause, cure string) {
	const proxy = "a proxy or a CDN carries its traffic, so that no packet comes from its own address"
	const refuseThere = "Have the proxy refuse banned addresses: let it ask the [api], as docs/proxies.md shows."
	p, err := c.FindPolicy(set.Policy)
	switch ofPolicy := set.Role == nftstate.Jail && err == nil; {
	case ofPolicy && p.AtProxy:
		return "a proxy does not ask the API, or the source gets around it", "See in autoban status that each proxy asks, with the client's address."
	case ofPolicy && p.NoDrop && !p.Enforced4 && !p.Enforced6:
		return "its policy has drop = no and no enforcer", "Set drop = yes, or name an enforcer."
	case ofPolicy && p.NoDrop:
		return "the policy's enforcer drops nothing, or " + proxy, "See that your firewall drops by the enforcer's bans. " + refuseThere
	case ofPolicy && len(p.Ports) > 0:
		return fmt.Sprintf("it uses another port than the policy's %v, or %s", p.Ports, proxy), "Add that port to ports. " + refuseThere
	case c.Input:
		return "this host forwards its packets, which hook = input does not see, or " + proxy, "Use the default hook. " + refuseThere
	}
	return proxy, refuseThere + " If there is none, autoban why ADDRESS names other ways around a ban."
}

// leaksLocked forgets the sources that have gone quiet or served their time, and returns the bans that do not work.
func (c *Checker) leaksLocked() (keys []nftstate.Key) {
	maps.DeleteFunc(c.tallies, func(_ nftstate.Key, t *tally) bool { return time.Since(t.Last) > memory || hasPassed(t.ends) })
	for key, t := range c.tallies {
		if t.Failures < tooMany {
			continue
		}
		if cause, _ := likelyCause(c.Settings(), key.Set); cause != t.Cause { // A reload may have cured it.
			delete(c.tallies, key)
			continue
		}
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b nftstate.Key) int { return c.tallies[b].Failures - c.tallies[a].Failures })
	return keys
}

func (c *Checker) problem() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	keys := c.leaksLocked()
	if len(keys) == 0 {
		return nil
	}
	worst, others := c.tallies[keys[0]], ""
	if len(keys) > 1 {
		others = fmt.Sprintf(", and so have %d more", len(keys)-1)
	}
	return health.Problem{
		What: "a banned source is not being stopped", Cure: worst.Cure,
		Cause: fmt.Errorf("%s is in %s, but has failed %d more times in %s%s. Probably %s",
			addrlist.Format(keys[0].Net), worst.Set, worst.Failures, worst.Source, others, worst.Cause),
	}
}

// Of returns the bans of an address that do not stop it.
func (c *Checker) Of(addr netip.Addr) (leaks []Leak) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range c.leaksLocked() {
		if key.Net.Contains(addr) {
			leaks = append(leaks, c.tallies[key].Leak)
		}
	}
	return leaks
}
