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
	tables nftstate.Identity // as the round began; zero if they were not whole
	counts map[Group]int
	// cautious says that too little is known to unblock anything but the released groups.
	cautious bool
	released []Group
	trouble  error

	before                 []record
	was                    map[Group]bool // the groups in before
	own                    []netip.Addr
	entries                []Entry
	wanted, added, removed space
}

func (b *Blocker) newRound() *round { return &round{lookup: b.lookup(), tables: b.wholeTables()} }

// counted begins a round with a new count.
func (b *Blocker) counted(ctx context.Context) *round {
	r := b.newRound()
	r.counts, r.trouble = b.count(ctx)
	return r
}

// manual returns the groups blocked by hand. A damaged list is one more reason for caution.
func (r *round) manual() []Group {
	groups, err := r.store.manual()
	r.trouble = errors.Join(r.trouble, err)
	return groups
}

// decide fills in entries and wanted. It fails only if not even blocking more would be safe.
func (r *round) decide(ctx context.Context, manual []Group) (err error) {
	r.before, r.was = r.store.blocked(), map[Group]bool{}
	for _, was := range r.before {
		r.was[was.Group] = true
	}
	if r.own, err = ownAddrs(); err != nil {
		return err
	}
	r.choose(ctx, manual)
	for _, e := range r.entries {
		r.trouble = errors.Join(r.trouble, r.failures[e.Group])
	}
	never, err := r.never(ctx)
	if err = errors.Join(err, ctx.Err()); err != nil {
		return errors.Join(r.trouble, err)
	}
	r.cautious = r.cautious || r.trouble != nil
	r.review()

	var blocked, freed []space
	for _, g := range r.released {
		freed = append(freed, r.spaces[g])
	}
	for i, e := range r.entries {
		s := r.spaces[e.Group]
		if e.blocked() && r.objection(e.Group) == "" {
			s = s.without(never)
			blocked = append(blocked, s)
		}
		r.entries[i].Size = s.size()
	}
	all, claimed, err := r.held()
	if r.cautious {
		// The kernel, and not the cache, knows for sure what is blocked.
		blocked = append(blocked, claimed.without(union(append(freed, never)...)))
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

// choose takes the groups blocked by hand, and the widest of the others. One that must be spared takes no bucket.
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
		r.admit(g, true)
	}
	room, listed := r.config.Buckets, 0
	for _, g := range over {
		if room > 0 {
			if r.find(ctx, g); r.admit(g, false) {
				room--
			}
		} else if listed++; listed <= maxSkipped && !r.was[g] {
			r.entries = append(r.entries, Entry{Group: g, Action: Skip, Sources: r.counts[g], Reason: r.whyNot(g)})
		}
	}
}

// admit makes the entry of a group that ought to be blocked, and returns false if it must be spared.
func (r *round) admit(g Group, manual bool) bool {
	e := Entry{Group: g, Action: Skip, Sources: r.counts[g], Manual: manual, Reason: r.objection(g)}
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

// objection returns why a group must not be blocked, or "".
func (r *round) objection(g Group) string {
	s := r.spaces[g]
	switch i := slices.IndexFunc(r.own, s.set.Contains); {
	case slices.Contains(r.config.Never, g):
		return "it is listed in never"
	case g.kind() == bySize && !blockable(g.net):
		return "it is too wide or not public"
	case i >= 0:
		return fmt.Sprintf("it holds this host's own address %s", r.own[i])
	}
	return ""
}

func reason(sources int, manual bool) string {
	if manual {
		return "blocked by hand"
	}
	return fmt.Sprintf("%d distinct sources have failed", sources)
}

// whyNot explains a group that the count has not chosen.
func (r *round) whyNot(g Group) string {
	switch {
	case slices.Contains(r.released, g):
		return "deleted by hand"
	case r.counts[g] > r.config.Limit:
		return fmt.Sprintf("not among the %d widest", r.config.Buckets)
	}
	return fmt.Sprintf("not over the limit of %d", r.config.Limit)
}

// never returns the space that stays open. An outdated list of it will do, but none will not.
func (r *round) never(ctx context.Context) (space, error) {
	if len(r.entries) == 0 && len(r.before) == 0 && r.trouble == nil {
		return space{}, nil // Nothing is to be blocked, so RIPEstat is spared.
	}
	r.find(ctx, r.config.Never...)
	var spaces []space
	if r.config.Spared != nil {
		spaces = append(spaces, spaceOf(r.config.Spared()...))
	}
	for _, g := range r.config.Never {
		s, known := r.spaces[g]
		if !known {
			return space{}, fmt.Errorf("changing nothing, since never cannot be honoured: %w", r.failures[g])
		}
		spaces, r.trouble = append(spaces, s), errors.Join(r.trouble, r.failures[g])
	}
	return union(spaces...), nil
}

// review settles what becomes of the groups that were blocked before.
func (r *round) review() {
	for _, was := range r.before {
		g := was.Group
		i := slices.IndexFunc(r.entries, func(e Entry) bool { return e.Group == g })
		if i < 0 {
			i, r.entries = len(r.entries), append(r.entries, Entry{Group: g, Sources: r.counts[g], Reason: r.whyNot(g)})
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
			e.Action, e.Reason = Unblock, r.objection(g)
		case r.cautious && !slices.Contains(r.released, g):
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
func (r *round) apply() error {
	// Sets that were missing or half restored have shown too few sources, and too little as blocked.
	if r.tables == (nftstate.Identity{}) || r.tables != r.wholeTables() {
		return errors.New("changing nothing, since autoban's tables were missing or replaced meanwhile")
	}
	if !r.added.empty() || !r.removed.empty() {
		if err := r.table.Claim(asbanSet, comment, r.wanted.set.Prefixes()); err != nil {
			return errors.Join(r.trouble, err)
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
	if !r.cautious {
		r.store.prune(r.spaces)
	}
	return nil
}
