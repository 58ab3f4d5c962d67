package enforce

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"autoban/nftstate"
)

// An ipsetBackend keeps an ipset. Our entries are those in the ledger, and those with our comment if the set takes comments.
type ipsetBackend struct {
	*reconciler
	conn *ipsetConn
	set  *ipset // nil while it cannot be read
}

// pollTime is how often an ipset is read while it should hold bans, or takes comments. The kernel tells nobody of a flush.
const pollTime = 3 * time.Second

func newIPSetBackend(r *reconciler) (backend, error) {
	conn, err := dialIPSet()
	return &ipsetBackend{reconciler: r, conn: conn}, err
}

func readIPSet(conn *ipsetConn, t Target, entries bool) (*ipset, error) {
	family := "inet"
	if t.IPv6 {
		family = "inet6"
	}
	switch set, err := conn.Read(t.IPSet, entries); {
	case errors.Is(err, errNoIPSet):
		return nil, fmt.Errorf("%w: make it with ipset create %s hash:net family %s, and add a rule that drops by it", errAbsent, t.IPSet, family)
	case err != nil:
		return nil, err
	case set.Type != "hash:ip" && set.Type != "hash:net" || set.IPv6 != t.IPv6 || set.Mask:
		return nil, fmt.Errorf("ipset %s must have type hash:ip or hash:net, family %s, and no netmask or bitmask", t.IPSet, family)
	default:
		return set, nil
	}
}

func holdsNetworks(set *ipset) bool { return set != nil && set.Type == "hash:net" }

// probeIPSet checks the set's type, and reports whether it can hold networks.
func probeIPSet(t Target) (networks bool, err error) {
	conn, err := dialIPSet()
	if err != nil {
		return false, err
	}
	defer conn.Close()
	set, err := readIPSet(conn, t, false)
	return holdsNetworks(set), err
}

func (be *ipsetBackend) busy() bool     { return false }
func (be *ipsetBackend) failure() error { return nil }
func (be *ipsetBackend) stuck() error   { return nil }
func (be *ipsetBackend) close()         { _ = be.conn.Close() }

// resync removes from the ledger what the set has lost, and marks as doubtful what would expire too soon.
// It enters what has our comment and is not in the ledger, such as the entries of an old dump, so that settle sees to them.
func (be *ipsetBackend) resync() (err error) {
	if be.set, err = readIPSet(be.conn, be.Target, true); err != nil {
		return err
	}
	for source, b := range be.ledger.bans {
		left, present := be.set.Entries[b.Net]
		if !present {
			be.ledger.forget(source)
		} else if left != 0 && left < maxIPSetTimeout/2 && outlasts(b.Until, time.Now().Add(left+pollTime)) {
			b.Doubtful = true
			be.ledger.put(b)
		}
	}
	for net, comment := range be.set.Comments {
		source := be.table.Source(nftstate.Set{Role: nftstate.Jail}, net.Addr())
		if _, held := be.ledger.bans[source]; !held && comment == be.env.Ruleset.Table && (net == source || net.IsSingleIP()) {
			be.ledger.put(ban{Source: source, Net: net, Doubtful: true})
		}
	}
	be.set.Entries = nil
	be.set.Comments = nil
	return nil
}

func (be *ipsetBackend) settle(sources []netip.Prefix) (fault error) {
	if be.set == nil {
		return nil
	}
	var bans []ban
	for _, source := range sources {
		had, held := be.ledger.bans[source]
		b, wanted := be.view.wanted(source, holdsNetworks(be.set))
		if held && (!wanted || b.Net != had.Net) {
			if err := be.conn.Delete(be.set, had.Net); err != nil {
				return err
			}
			be.ledger.forget(source)
			held = false
		}
		if wanted && (!held || had.Doubtful || differ(had.Until, b.Until)) {
			bans = append(bans, b)
		}
	}
	for _, b := range bans {
		if err := be.add(b); !errors.Is(err, errEntryExists) { // Someone else's entry already bans the source.
			fault = cmp.Or(fault, err)
		}
	}
	if len(be.view.jailed) > 0 || be.set.TakesComments {
		be.resyncIn(pollTime)
	}
	return fault
}

func (be *ipsetBackend) add(b ban) error {
	var timeout time.Duration
	if !b.Until.IsZero() {
		timeout = max(time.Until(b.Until), time.Second)
	}
	_, ours := be.ledger.bans[b.Source]
	if err := be.conn.Add(be.set, b.Net, timeout, be.env.Ruleset.Table, ours); err != nil {
		return err
	}
	be.ledger.put(b)
	be.ledger.flush()
	return nil
}
