package enforce

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/addrlist"
	"autoban/nftstate"
)

// A setAgent keeps a set in the user's nftables firewall. Our elements are those with our comment.
type setAgent struct {
	*shift
	comment string
	set     *nftstate.UserSet // nil while it cannot be opened
}

func newSetAgent(s *shift) (agent, error) {
	name, err := nftstate.ParseUserSetName(s.Set)
	if err != nil {
		return nil, err
	}
	monitor, err := s.table.MonitorUserSet(name)
	if err != nil {
		return nil, err
	}
	a := &setAgent{shift: s, comment: s.site.Ruleset.Table}
	go func() {
		err := monitor.Run(s.ctx, func(tx nftstate.Transaction) { s.send(func() { a.witness(tx) }) })
		if err != nil {
			s.log.Error("changes to the set go unnoticed until autoban is reloaded", "error", err)
		}
	}()
	return a, nil
}

func openUserSet(table *nftstate.Table, t Target) (*nftstate.UserSet, error) {
	name, err := nftstate.ParseUserSetName(t.Set)
	if err != nil {
		return nil, err
	}
	wanted := "ipv4_addr"
	if t.IPv6 {
		wanted = "ipv6_addr"
	}
	set, err := table.UserSet(name)
	if errors.Is(err, nftstate.ErrMissing) {
		return nil, fmt.Errorf("%w: add it to your firewall with type %s, and a rule that drops by it", errAbsent, wanted)
	} else if err == nil && set.IPv6 != t.IPv6 {
		return nil, fmt.Errorf("set %s must have type %s", name, wanted)
	}
	return set, err
}

func (a *setAgent) busy() bool { return false }
func (a *setAgent) close()     {}

// witness takes the deletion of one element, with nothing else, for an unban. More may be a flush, of which
// the kernel tells in the same words.
func (a *setAgent) witness(tx nftstate.Transaction) {
	if len(tx.Deleted) == 1 && len(tx.Added) == 0 && !tx.Structure && !tx.Partial && a.set != nil {
		addr := tx.Deleted[0].Net.Addr()
		if b, ok := a.docket.wanted(a.sourceOf(addr), a.set.Intervals); ok && b.Net.Addr() == addr {
			a.unban(b.Source)
			return
		}
	}
	if !tx.Structure && len(tx.Added) == 0 && slices.ContainsFunc(tx.Deleted, func(c nftstate.Changed) bool { return c.Comment == a.comment }) {
		a.log.Info("the set seems to have been flushed, and is refilled; to unban, delete one element at a time or use autoban del")
	}
	if len(tx.Deleted) > 0 || tx.Structure || tx.Partial {
		a.surveyIn(0)
	}
}

func (a *setAgent) sourceOf(addr netip.Addr) netip.Prefix {
	return a.table.Source(nftstate.Set{Role: nftstate.Jail}, addr)
}

func (a *setAgent) unban(source netip.Prefix) {
	for _, set := range a.docket.jails {
		for _, set.Role = range []nftstate.Role{nftstate.Parole, nftstate.Jail} {
			if _, err := a.table.Remove(set, source); err != nil {
				a.report(err)
				return
			}
		}
	}
	a.docket.doubted[source] = true
	a.log.Info("released, since it was deleted from the set", "addr", addrlist.Format(source))
}

// survey removes our elements that the ledger does not know, as a firewall loaded from a dump has them.
func (a *setAgent) survey() (err error) {
	if a.set, err = openUserSet(a.table, a.Target); err != nil {
		return err
	}
	elements, err := a.set.Elements()
	if err != nil {
		return err
	}
	var strays []edit
	for _, e := range elements {
		source := a.sourceOf(e.Net.Addr())
		ours := e.Comment == a.comment && (e.Net == source || e.Net.IsSingleIP())
		if b, ok := a.docket.wanted(source, a.set.Intervals); ours && (!ok || b.Net != e.Net) {
			strays = append(strays, edit{ban: ban{Source: source, Net: e.Net}, removes: true})
		}
	}
	return a.commit(strays)
}

// An edit writes a ban, unless it only removes it.
type edit struct {
	ban
	removes, writes bool
}

func (a *setAgent) settle(sources []netip.Prefix) (fault error) {
	if a.set == nil {
		return nil
	}
	for _, step := range []func([]netip.Prefix) error{a.release, a.ban} { // In this order, a full set gets room.
		for sources := range slices.Chunk(sources, 200) {
			fault = cmp.Or(fault, step(sources))
		}
	}
	if errors.Is(fault, unix.ENFILE) {
		return errors.New("the set is full: raise its size")
	}
	return fault
}

func (a *setAgent) release(sources []netip.Prefix) error {
	var ended []ban
	for _, source := range sources {
		had, held := a.ledger.bans[source]
		if b, ok := a.docket.wanted(source, a.set.Intervals); held && (!ok || b.Net != had.Net) {
			ended = append(ended, had)
		}
	}
	found, err := a.lookUp(ended)
	if err != nil {
		return err
	}
	var edits []edit
	for i, b := range ended {
		if found[i].Comment == a.comment {
			edits = append(edits, edit{ban: b, removes: true})
		}
	}
	if err := a.commit(edits); err != nil {
		return err
	}
	for _, b := range ended {
		a.ledger.forget(b.Source)
	}
	return nil
}

func (a *setAgent) ban(sources []netip.Prefix) error {
	var bans []ban
	for _, source := range sources {
		if b, ok := a.docket.wanted(source, a.set.Intervals); ok {
			bans = append(bans, b)
		}
	}
	found, err := a.lookUp(bans)
	if err != nil {
		return err
	}
	var edits []edit
	for i, b := range bans {
		switch e, end := found[i], endOf(found[i]); {
		case e.Exists() && e.Comment != a.comment:
			a.docket.remind(b.Source, end) // Someone else's does the work for as long as it lasts.
			continue
		case !e.Exists() || a.set.Timeouts && differ(end, b.Until):
			edits = append(edits, edit{b, e.Exists(), true})
		}
		if a.ledger.bans[b.Source].Net != b.Net {
			a.ledger.put(b)
		}
	}
	return a.commit(edits)
}

// differ takes an end that is decades away for never, since some sets cannot say that.
func differ(end, wanted time.Time) bool {
	const decades = 30 * 365 * 24 * time.Hour
	if wanted.IsZero() && time.Until(end) > decades {
		return false
	}
	return outlasts(end, wanted) || outlasts(wanted, end)
}

func (a *setAgent) lookUp(bans []ban) ([]nftstate.Element, error) {
	keys := make([]nftstate.Key, len(bans))
	for i, b := range bans {
		keys[i].Net = b.Net
	}
	return a.set.Lookup(nil, keys...)
}

// commit lets no edit hold up the others.
func (a *setAgent) commit(edits []edit) error {
	var batch nftstate.Batch
	for _, e := range edits {
		element := nftstate.Element{Key: nftstate.Key{Net: e.Net}, Comment: a.comment}
		if !e.Until.IsZero() {
			element.Timeout = max(time.Until(e.Until), time.Millisecond)
		}
		switch {
		case !e.writes:
			batch.Delete(element.Key)
		case e.removes:
			batch.Replace(element)
		default:
			batch.Create(element)
		}
	}
	err, half := a.set.Commit(&batch), len(edits)/2
	switch changed := errors.Is(err, nftstate.ErrChanged); {
	case half > 0 && (changed || errors.Is(err, unix.ENFILE)):
		if err := a.commit(edits[:half]); err != nil {
			return err
		}
		return a.commit(edits[half:])
	case !changed:
		return err
	case edits[0].writes:
		// It has just expired or been added, or it is a network in which someone else has an address.
		a.docket.cases[edits[0].Source].crowded = !edits[0].removes
		a.docket.remind(edits[0].Source, time.Now().Add(time.Second))
	}
	return nil
}
