package enforce

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"autoban/internal/output/enforce/ipset"
)

// An ipsetAgent keeps an ipset. Our entries are those in the ledger, since few ipsets take comments.
type ipsetAgent struct {
	*shift
	conn *ipset.Conn
	set  *ipset.Set // nil while it cannot be read
}

// pollTime is how often an ipset is read while it should hold bans. The kernel tells nobody of a flush.
const pollTime = 3 * time.Second

func newIPSetAgent(s *shift) (agent, error) {
	conn, err := ipset.Dial()
	return &ipsetAgent{shift: s, conn: conn}, err
}

func readIPSet(conn *ipset.Conn, t Target, entries bool) (*ipset.Set, error) {
	family := "inet"
	if t.IPv6 {
		family = "inet6"
	}
	switch set, err := conn.Read(t.IPSet, entries); {
	case errors.Is(err, ipset.ErrMissing):
		return nil, fmt.Errorf("%w: make it with ipset create %s hash:net family %s, and add a rule that drops by it", errAbsent, t.IPSet, family)
	case err != nil:
		return nil, err
	case set.Type != "hash:ip" && set.Type != "hash:net" || set.IPv6 != t.IPv6 || set.Mask:
		return nil, fmt.Errorf("ipset %s must have type hash:ip or hash:net, family %s, and no netmask", t.IPSet, family)
	default:
		return set, nil
	}
}

func holdsNetworks(set *ipset.Set) bool { return set != nil && set.Type == "hash:net" }

func probeIPSet(t Target) (networks bool, err error) {
	conn, err := ipset.Dial()
	if err != nil {
		return false, err
	}
	defer conn.Close()
	set, err := readIPSet(conn, t, false)
	return holdsNetworks(set), err
}

func (a *ipsetAgent) busy() bool { return false }
func (a *ipsetAgent) close()     { _ = a.conn.Close() }

// survey strikes from the ledger what the set has lost, and doubts what would expire too soon.
func (a *ipsetAgent) survey() (err error) {
	if a.set, err = readIPSet(a.conn, a.Target, true); err != nil {
		return err
	}
	for source, b := range a.ledger.bans {
		left, present := a.set.Entries[b.Net]
		if !present {
			a.ledger.forget(source)
		} else if left != 0 && left < ipset.MaxTimeout/2 && outlasts(b.Until, time.Now().Add(left+pollTime)) {
			b.Doubtful = true
			a.ledger.put(b)
		}
	}
	a.set.Entries = nil
	return nil
}

func (a *ipsetAgent) settle(sources []netip.Prefix) (fault error) {
	if a.set == nil {
		return nil
	}
	var bans []ban
	for _, source := range sources {
		had, held := a.ledger.bans[source]
		b, wanted := a.docket.wanted(source, holdsNetworks(a.set))
		if held && (!wanted || b.Net != had.Net) {
			if err := a.conn.Delete(a.set, had.Net); err != nil {
				return err
			}
			a.ledger.forget(source)
			held = false
		}
		if wanted && (!held || had.Doubtful || differ(had.Until, b.Until)) {
			bans = append(bans, b)
		}
	}
	for _, b := range bans {
		if err := a.add(b); !errors.Is(err, ipset.ErrExists) { // Someone else's does the work for as long as it lasts.
			fault = cmp.Or(fault, err)
		}
	}
	if len(a.docket.cases) > 0 {
		a.surveyIn(pollTime)
	}
	return fault
}

func (a *ipsetAgent) add(b ban) error {
	var timeout time.Duration
	if !b.Until.IsZero() {
		timeout = max(time.Until(b.Until), time.Second)
	}
	_, ours := a.ledger.bans[b.Source]
	if err := a.conn.Add(a.set, b.Net, timeout, ours); err != nil {
		return err
	}
	a.ledger.put(b)
	a.ledger.flush()
	return nil
}
