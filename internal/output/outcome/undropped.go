package outcome

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/health"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// UndroppedOutcomes are the verdicts that an Undropped must hear.
var UndroppedOutcomes = []judge.Outcome{judge.Jailed, judge.Adopted, judge.Added, judge.Deleted}

// An Undropped tells of sources in a jail by which nothing drops.
type Undropped struct {
	Policies map[string]*policies.Policy // by name: those without autoban's own rule that are meant to ban
	Bans     *bans.Service

	mu   sync.Mutex
	ends map[nftstate.Key]time.Time // of the sentences that no enforcer is given
}

// Run keeps the health of the jails, which hold some elements at first, until the context ends.
func (u *Undropped) Run(ctx context.Context, jailed []nftstate.Element, feed *judge.Feed, log *slog.Logger) {
	u.ends = map[nftstate.Key]time.Time{}
	for _, e := range jailed {
		u.note(e, true)
	}
	part := health.New(log, "jails")
	defer part.Close()
	part.OnRefresh(u.problem)
	for ctx.Err() == nil {
		part.Set(u.problem())
		select {
		case <-feed.Ready():
			verdicts, _ := feed.Take()
			for _, v := range verdicts {
				u.note(v.Element, v.Outcome != judge.Deleted)
			}
		case <-time.After(time.Minute):
		case <-ctx.Done():
		}
	}
}

func (u *Undropped) note(e nftstate.Element, jailed bool) {
	p, is6 := u.Policies[e.Set.Policy], e.Net.Addr().Is6()
	if p == nil || e.Set.Role != nftstate.Jail || is6 && p.Enforced6 || !is6 && p.Enforced4 {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.ends, e.Key)
	if jailed && len(u.ends) < maxSources {
		u.ends[e.Key] = endOf(e, time.Now())
	}
}

func (u *Undropped) problem() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	for key, end := range u.ends {
		if hasPassed(end) {
			delete(u.ends, key)
			continue
		}
		d, err := u.Bans.Check(key.Net.Addr())
		if err != nil {
			return nil // Tables that cannot be read are another part's problem.
		}
		switch {
		case d.Whitelisted || d.Dropped():
			delete(u.ends, key)
		case u.hasRule(key.Set):
			maps.DeleteFunc(u.ends, func(other nftstate.Key, _ time.Time) bool { return other.Set == key.Set })
		default:
			return dropsNobody(u.Policies[key.Set.Policy], key)
		}
	}
	return nil
}

// hasRule reports whether a rule of the user's own goes by a set.
func (u *Undropped) hasRule(set nftstate.Set) (has bool) {
	_ = u.Bans.Peek(func(r bans.Reader) (err error) { // Check has just read the tables.
		has, err = r.Table.UsedByOthers(set)
		return err
	})
	return has
}

func dropsNobody(p *policies.Policy, key nftstate.Key) error {
	lack, cure := "has drop = no and no enforcer", "Set drop = yes, or name an enforcer."
	if p.Enforced4 || p.Enforced6 {
		family := 4
		if p.Enforced4 {
			family = 6
		}
		lack = fmt.Sprintf("has no enforcer for IPv%d", family)
		cure = fmt.Sprintf("Add set%d or ipset%[1]d, or set drop = yes.", family)
	}
	// The source is left out of the root cause, so that several do not take turns in the log.
	cause := fmt.Errorf("%s is in %s, but %w", addrlist.Format(key.Net), key.Set, fmt.Errorf("policy %s %s", policies.Label(p.Name), lack))
	return health.Problem{What: "nothing drops a jailed source", Cause: cause, Cure: cure + " Then run: autoban reload"}
}
