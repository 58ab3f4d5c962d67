package bans

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/control"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// An Op is the kind of a change.
type Op string

// The kinds of change.
const (
	Add     Op = "add"     // Elements, each in the place of its like
	Restore Op = "restore" // Elements, but for the sources that are there already
	Remove  Op = "remove"  // Nets, from Sets
	Claim   Op = "claim"   // makes the asban sets hold just Nets under the comment in Note, beside what others have added
)

// A Change is one edit to the sets, with its author. It is safe to repeat.
type Change struct {
	Op       Op                 `json:"op"`
	Elements []nftstate.Element `json:"elements,omitempty"`
	Sets     []nftstate.Set     `json:"sets,omitempty"`
	Nets     []netip.Prefix     `json:"nets,omitempty"`
	Note     string             `json:"note,omitempty"`
	By       Author             `json:"by"`

	// A removal that was decided earlier says when, and picks the elements that it means.
	Decided time.Time                                     `json:"-"`
	Only    func(e nftstate.Element, read time.Time) bool `json:"-"`
}

// An Author is who made a change, as far as that is known. The history leaves out a change that has none.
type Author struct {
	User    string     `json:"user,omitempty"`
	From    netip.Addr `json:"from,omitzero"`     // of the SSH login
	Program string     `json:"program,omitempty"` // if it was no command of autoban's
	Node    string     `json:"node,omitempty"`    // of the fleet
}

// A Result is what came of a change.
type Result struct {
	Made     bool           `json:"made"`    // it is in force, at least in part
	Changed  bool           `json:"changed"` // the sets differ from before
	Removed  int            `json:"removed"` // elements
	From     []nftstate.Set `json:"from"`    // the sets that held those
	Warnings []string       `json:"warnings"`
}

// Apply makes a change here, in the live tables. It fails with ErrBusy if it has to wait beyond the context's end.
func (s *Service) Apply(ctx context.Context, c Change) (Result, error) {
	return s.apply(ctx, c, func() error { return nil })
}

// apply calls keep while the tables are still live, so that a recovery by another process cannot miss the change.
func (s *Service) apply(ctx context.Context, c Change, keep func() error) (Result, error) {
	var r Result
	var edits []nftstate.Edit
	seen := func(more []nftstate.Edit) {
		r.Changed = true
		if c.By != (Author{}) {
			edits = append(edits, more...)
		}
	}
	if c.Op == Remove {
		s.pardon(c, &r)
	}
	err := s.WhileLive(ctx, func() error {
		err := s.locked(ctx, func() error {
			return s.editLocked(seen, func(table *nftstate.Table) error { return s.write(table, c, &r) })
		})
		r.Made = err == nil || r.Changed
		if !r.Made {
			return err
		}
		if errKeep := keep(); errKeep != nil && err == nil {
			return fmt.Errorf("the change is in force, but a reboot may lose it: %w", errKeep)
		}
		return err
	})
	if c.Op == Remove {
		s.savePardons(&r)
	}
	if len(edits) > 0 {
		if err := s.record(edits, c.By, c.Note); err != nil {
			r.warn("the change is made, but the history lacks it: %v", err)
		}
	}
	return r, err
}

func (r *Result) warn(format string, args ...any) {
	if warning := fmt.Sprintf(format, args...); !slices.Contains(r.Warnings, warning) {
		r.Warnings = append(r.Warnings, warning)
	}
}

// pardon comes before the removal, so that no late line finds the source free and not yet pardoned.
// A command saves it first too, since a daemon reads the file when it hears of the removal.
func (s *Service) pardon(c Change, r *Result) {
	if !s.Pardons.Add(c.Sets, c.Nets, cmp.Or(c.Decided, time.Now())) && c.Only == nil {
		r.warn("these are too many to remember, so an old log line or the fleet may ban some again: name wider networks instead")
	}
	if !s.watch.on {
		s.savePardons(r)
		return
	}
	s.judge.AwaitRound()
}

func (s *Service) savePardons(r *Result) {
	if err := s.Pardons.Save(); err != nil {
		r.warn("an old log line or the fleet may undo this when the daemon next starts: %v", err)
	}
}

func (s *Service) write(table *nftstate.Table, c Change, r *Result) error {
	switch c.Op {
	case Add, Restore:
		return s.add(table, c, r)
	case Remove:
		return s.remove(table, c, r)
	case Claim:
		never, err := s.spared()
		if err != nil {
			return err
		}
		return table.Claim(nftstate.Set{Role: nftstate.ASBan}, c.Note, without(c.Nets, never.Now().Networks(spared.FromManualGroups)))
	}
	return fmt.Errorf("%q is no kind of change that this release knows", c.Op)
}

func (s *Service) add(table *nftstate.Table, c Change, r *Result) error {
	elements := c.Elements
	if slices.ContainsFunc(elements, IsBan) {
		never, err := s.spared()
		if err != nil {
			return err
		}
		if err := s.restoreWhitelistLocked(); err != nil {
			return err
		}
		elements, err = besideEntriesByHand(table, withoutSpared(table, never.Now(), elements, r))
		if err != nil {
			return err
		}
	}
	if err := addMissingSets(table, elements); err != nil {
		return err
	}
	if c.Op == Restore {
		return table.Merge(elements...)
	}
	if err := s.countOut(table, elements); err != nil {
		return err
	}
	return table.Add(elements...)
}

// withoutSpared leaves out what autoban or the fleet has decided against someone who is spared. A person may ban anybody.
func withoutSpared(table *nftstate.Table, never *spared.Snapshot, elements []nftstate.Element, r *Result) []nftstate.Element {
	const mostWarnings = 20
	refused := func(e nftstate.Element) bool { return whyLifted(table, never, e) != "" }
	if !slices.ContainsFunc(elements, refused) {
		return elements
	}
	for _, e := range elements {
		if why := whyLifted(table, never, e); why != "" && IsBan(e) && len(r.Warnings) < mostWarnings {
			r.warn("%s is not %sed: %s", e.Net, e.Set.Role, why)
		}
	}
	return slices.DeleteFunc(slices.Clone(elements), refused)
}

// besideEntriesByHand cuts what a person has banned for as long out of the fleet's entries in the blacklist. They would
// absorb it otherwise, and take it along when they are lifted.
func besideEntriesByHand(table *nftstate.Table, elements []nftstate.Element) (cut []nftstate.Element, err error) {
	isOrdered := func(e nftstate.Element) bool { return e.Set.Role == nftstate.Blacklist && isAutomatic(e) }
	var ordered []netip.Prefix
	for _, e := range elements {
		if isOrdered(e) {
			ordered = append(ordered, e.Net)
		}
	}
	byHand, err := Overlapping(table, nftstate.Set{Role: nftstate.Blacklist}, ordered)
	byHand = slices.DeleteFunc(byHand, isAutomatic)
	if len(byHand) == 0 {
		return elements, err
	}
	for _, e := range elements {
		var holes []netip.Prefix
		for _, own := range byHand {
			if isOrdered(e) && own.Net.Overlaps(e.Net) && (own.Timeout == 0 || e.Timeout != 0 && own.Left >= e.Left) {
				holes = append(holes, own.Net)
			}
		}
		for _, e.Net = range without([]netip.Prefix{e.Net}, holes) {
			cut = append(cut, e)
		}
	}
	return cut, nil
}

// addMissingSets is for a state file that has more policies than the configuration, and the like.
func addMissingSets(table *nftstate.Table, elements []nftstate.Element) error {
	present, err := table.Sets()
	if err != nil {
		return err
	}
	var missing []nftstate.Set
	for _, e := range elements {
		if !slices.Contains(present, e.Set) && !slices.Contains(missing, e.Set) {
			missing = append(missing, e.Set)
		}
	}
	if len(missing) == 0 {
		return nil
	}
	return table.AddSets(missing...)
}

// countOut tells the census of the sources that are about to be replaced, since an edit tells only of the new ones.
func (s *Service) countOut(table *nftstate.Table, elements []nftstate.Element) error {
	if s.judge == nil {
		return nil
	}
	keys := map[nftstate.Key]bool{}
	for _, e := range elements {
		if !e.Set.Role.HoldsNetworks() {
			keys[e.Key] = true
		}
	}
	found, err := table.Lookup(nil, slices.Collect(maps.Keys(keys))...)
	for _, e := range found {
		if e.Exists() {
			s.judge.Census.Deleted(e)
		}
	}
	return err
}

// removalOrder has the jail after watch and parole, so that no failure in between finds a reason to jail again.
var removalOrder = []nftstate.Role{
	nftstate.Watch, nftstate.Parole, nftstate.Jail, nftstate.Blacklist, nftstate.ASBan,
	nftstate.Trust, nftstate.Excuse, nftstate.Login, nftstate.Customer, nftstate.Whitelist,
}

func inRemovalOrder(sets []nftstate.Set) []nftstate.Set {
	return slices.SortedStableFunc(slices.Values(sets), func(a, b nftstate.Set) int {
		return slices.Index(removalOrder, a.Role) - slices.Index(removalOrder, b.Role)
	})
}

func (s *Service) remove(table *nftstate.Table, c Change, r *Result) error {
	var removed int
	var from []nftstate.Set
	defer func() {
		if removed > r.Removed { // A second attempt finds only what a recovery has brought back.
			r.Removed, r.From = removed, from
		}
	}()
	for _, set := range inRemovalOrder(c.Sets) {
		nets, err := s.netsToRemove(table, set, c)
		if err != nil {
			return err
		}
		gone, err := table.Remove(set, nets...)
		if len(gone) > 0 {
			removed += len(gone)
			from = append(from, set)
		}
		if err != nil {
			return err
		}
	}
	if removed == 0 && !s.watch.on && control.Running(s.Settings().Table) {
		return s.alertDaemonLocked()
	}
	return nil
}

func (s *Service) netsToRemove(table *nftstate.Table, set nftstate.Set, c Change) ([]netip.Prefix, error) {
	if set.Role == nftstate.Whitelist {
		return s.yield(table, c.Nets)
	}
	if c.Only == nil {
		return c.Nets, nil
	}
	read := time.Now()
	elements, err := Overlapping(table, set, c.Nets)
	var meant []netip.Prefix
	for _, e := range elements {
		if c.Only(e, read) {
			meant = append(meant, e.Net)
		}
	}
	return intersection(meant, c.Nets).Prefixes(), err
}

// yield hands what the configuration whitelists within nets over to it, and returns the rest.
func (s *Service) yield(table *nftstate.Table, nets []netip.Prefix) (rest []netip.Prefix, err error) {
	never, err := s.spared()
	if err != nil {
		return nil, err
	}
	whitelist := nftstate.Set{Role: nftstate.Whitelist}
	own := intersection(nets, never.Now().Networks(spared.Whitelisted)).Prefixes()
	fed := intersection(without(nets, own), never.Now().Networks(spared.AllowFeed)).Prefixes()
	if len(fed) > 0 {
		err = table.Yield(whitelist, nftstate.ByFeed, fed)
	}
	if len(own) > 0 && err == nil {
		err = table.Yield(whitelist, nftstate.ByConfig, own)
	}
	return without(nets, slices.Concat(own, fed)), err
}
