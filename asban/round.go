package asban

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"autoban/nftstate"
)

// maxSkipped bounds the groups that a report lists as beyond the buckets.
const maxSkipped = 20

// A round decides once what the sets are to hold.
type round struct {
	*lookup
	tables nftstate.Identity // as the round began; zero if they were missing or half restored
	counts map[Group]int
	// blockOnly is set when too little is known to unblock any group that was not deleted by hand.
	blockOnly bool
	released  []Group
	err       error // what could not be found out; the round goes on, but unblocks nothing
	gaps      []gap
	gapsErr   error // why the gaps are not known

	before                 []record
	was                    map[Group]bool // the groups in before
	own                    []netip.Addr
	entries                []Entry
	wanted, added, removed space
}

func (b *Blocker) newRound() *round {
	r := &round{lookup: b.lookup(), tables: b.installedTables()}
	r.gaps, r.gapsErr = b.findGaps()
	return r
}

// countedRound begins a round with a new count.
func (b *Blocker) countedRound(ctx context.Context) *round {
	r := b.newRound()
	r.counts, r.err = b.count(ctx)
	return r
}

// manual returns the groups blocked by hand. If their list is damaged, the round unblocks nothing.
func (r *round) manual() []Group {
	groups, err := r.store.manual()
	r.err = errors.Join(r.err, err)
	return groups
}

// decide fills in entries and wanted. It fails only if no change at all would be safe.
func (r *round) decide(ctx context.Context, manual []Group) (err error) {
	r.before, r.was = r.store.blocked(), map[Group]bool{}
	for _, was := range r.before {
		r.was[was.Group] = true
	}
	r.own, err = ownAddrs()
	if err != nil {
		return err
	}
	r.choose(ctx, manual)
	for _, e := range r.entries {
		r.err = errors.Join(r.err, r.failures[e.Group])
	}
	never, err := r.never(ctx)
	err = errors.Join(err, ctx.Err())
	if err != nil {
		return errors.Join(r.err, err)
	}
	open, err := r.sparedUnlessManual()
	if err != nil {
		return errors.Join(r.err, err)
	}
	r.blockOnly = r.blockOnly || r.err != nil
	r.review()

	var blocked, freed []space
	for _, g := range r.released {
		freed = append(freed, r.spaces[g])
	}
	for i, e := range r.entries {
		s := r.spaces[e.Group]
		if e.blocked() && r.whySpared(e.Group) == "" {
			s = s.without(never)
			if !e.Manual {
				s = s.without(open)
			}
			blocked = append(blocked, s)
		}
		r.entries[i].Size = s.size()
	}
	all, claimed, err := r.held()
	if r.blockOnly {
		// The kernel, and not the cache, knows for sure what is blocked.
		blocked = append(blocked, claimed.without(union(append(freed, never, open)...)))
	}
	r.wanted = union(blocked...)
	r.added, r.removed = r.wanted.without(all), claimed.without(r.wanted)
	return err
}

func ownAddrs() (addrs []netip.Addr, err error) {
	all, err := net.InterfaceAddrs()
	if err != nil {
		return nil, fmt.Errorf("list this host's addresses: %w", err)
	}
	for _, addr := range all {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs, nil
}

// choose picks the groups blocked by hand, and those of the others that have the most sources.
// A group that must not be blocked does not use up a bucket.
func (r *round) choose(ctx context.Context, manual []Group) {
	over := slices.DeleteFunc(r.overLimit(r.counts), func(g Group) bool { return slices.Contains(manual, g) })
	// A tie goes to the group that is blocked already, or two would take turns.
	slices.SortStableFunc(over, func(x, y Group) int {
		if c := r.counts[y] - r.counts[x]; c != 0 || r.was[x] == r.was[y] {
			return c
		} else if r.was[x] {
			return -1
		}
		return 1
	})
	r.find(ctx, slices.Concat(manual, over[:min(len(over), r.config.Buckets)])...)
	for _, g := range manual {
		r.addEntry(g, true)
	}
	room, listed := r.config.Buckets, 0
	for _, g := range over {
		if room > 0 {
			r.find(ctx, g)
			if r.addEntry(g, false) {
				room--
			}
			continue
		}
		listed++
		if listed <= maxSkipped && !r.was[g] {
			r.entries = append(r.entries, Entry{Group: g, Action: Skip, Sources: r.counts[g], Reason: r.whyNotChosen(g)})
		}
	}
}

// addEntry makes the entry of a group that ought to be blocked, and returns false if it must be spared.
func (r *round) addEntry(g Group, manual bool) bool {
	e := Entry{Group: g, Action: Skip, Sources: r.counts[g], Manual: manual, Reason: r.whySpared(g)}
	spared := e.Reason != ""
	switch s, known := r.spaces[g]; {
	case spared:
		if !slices.Contains(r.config.Never, g) {
			r.config.Log.Warn("not blocking a group", "group", g, "why", e.Reason)
		}
	case !known:
		e.Reason = "its prefixes are not known"
	case s.empty():
		e.Reason = "it has no prefixes"
	default:
		e.Action, e.Reason = Block, reason(e.Sources, manual)
	}
	r.entries = append(r.entries, e)
	return !spared
}

// whySpared returns why a group must not be blocked, or "".
func (r *round) whySpared(g Group) string {
	s := r.spaces[g]
	switch i := slices.IndexFunc(r.own, s.set.Contains); {
	case slices.Contains(r.config.Never, g):
		return "it is listed in never"
	case g.kind() == bySize && !blockable(g.net):
		return "it is too wide or not public"
	case i >= 0:
		return fmt.Sprintf("it holds this host's own address %s", r.own[i])
	}
	for _, gap := range r.gaps {
		if g.kind() == bySize && gap.family().Overlaps(g.net) {
			return gap.Error()
		}
	}
	return ""
}

func reason(sources int, manual bool) string {
	if manual {
		return "blocked by hand"
	}
	return fmt.Sprintf("%d distinct sources have failed", sources)
}

// whyNotChosen explains a group that the count has not chosen.
func (r *round) whyNotChosen(g Group) string {
	switch {
	case slices.Contains(r.released, g):
		return "deleted by hand"
	case r.counts[g] > r.config.Limit:
		return fmt.Sprintf("not among the %d widest", r.config.Buckets)
	}
	return fmt.Sprintf("not over the limit of %d", r.config.Limit)
}

// review settles what becomes of the groups that were blocked before.
func (r *round) review() {
	for _, was := range r.before {
		g := was.Group
		i := slices.IndexFunc(r.entries, func(e Entry) bool { return e.Group == g })
		if i < 0 {
			i = len(r.entries)
			r.entries = append(r.entries, Entry{Group: g, Sources: r.counts[g], Reason: r.whyNotChosen(g)})
		}
		e := &r.entries[i]
		if _, known := r.spaces[g]; !known {
			c, _ := r.store.cached(g)
			r.spaces[g] = c.space
		}
		if r.counts == nil {
			e.Sources = was.Sources
		}
		switch {
		case e.Action == Block:
			e.Action = Keep
		case slices.Contains(r.config.Never, g):
			e.Action, e.Reason = Unblock, r.whySpared(g)
		case r.blockOnly && !slices.Contains(r.released, g):
			e.Action, e.Sources, e.Manual, e.Reason = Keep, was.Sources, was.Manual, "nothing is unblocked without a whole count"
		default:
			e.Action = Unblock
		}
	}
}

func (r *round) report() *Report {
	return &Report{Groups: append([]Entry{}, r.entries...), Total: r.wanted.size(), Added: r.added.size(), Removed: r.removed.size()}
}

// apply writes the decision to the kernel, and notes it for the next round.
func (r *round) apply(ctx context.Context) error {
	// Sets that were missing or half restored have shown too few sources, and too little as blocked.
	if r.tables == (nftstate.Identity{}) || r.tables != r.installedTables() {
		return errors.New("changing nothing, since autoban's tables were missing or replaced meanwhile")
	}
	if !r.added.empty() || !r.removed.empty() {
		if err := r.config.Claim(ctx, comment, r.wanted.set.Prefixes()); err != nil {
			return errors.Join(r.err, err)
		}
	}
	var records []record
	for _, e := range r.entries {
		if e.blocked() {
			records = append(records, record{e.Group, e.Sources, e.Manual})
		}
	}
	if err := r.store.setBlocked(records); err != nil {
		r.config.Log.Warn("cannot note which groups are blocked: list and why will not name them", "error", err)
	}
	if !r.blockOnly {
		r.store.prune(r.spaces)
	}
	return nil
}
