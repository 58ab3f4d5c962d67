package blocklistd

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/nftstate"
	"autoban/watchers"
)

// Rules are the lines of a blocklistd.conf.
type Rules struct{ local, remote []line } // the most specific first

type line struct {
	selector
	action
}

// A selector is the first four fields of a line. Its zero value matches everything.
type selector struct {
	network  netip.Prefix
	device   string
	port     uint16
	protocol uint8
	addrBits int // 32 or 128, for one family
	owner    *uint32
}

// An action is the last three fields of a line.
type action struct {
	name     string // empty to inherit
	mask     int    // 0 for the source alone
	maxCount int    // 0 for never
	duration time.Duration
}

// inherit is the value of a [remote] line's "=".
const inherit = -1

// specificity ranks by address, port, type, family and owner, in that order.
func (s selector) specificity() []int {
	place := 0
	switch {
	case s.network.IsSingleIP():
		place = 130
	case s.device != "":
		place = 129
	case s.network.IsValid():
		place = 1 + s.network.Bits()
	}
	owned := 0
	if s.owner != nil {
		owned = 1
	}
	return []int{place, min(int(s.port), 1), min(int(s.protocol), 1), min(s.addrBits, 1), owned}
}

// matches compares the line's location with addr, which is the local address under [local] and the peer's under [remote].
func (s selector) matches(c connection, addr netip.Addr) bool {
	return (s.port == 0 || s.port == c.local.Port()) &&
		(s.protocol == 0 || s.protocol == c.protocol) &&
		(s.addrBits == 0 || s.addrBits == c.peer.BitLen()) &&
		(s.owner == nil || *s.owner == c.sender) &&
		(!s.network.IsValid() || s.network.Contains(addr)) &&
		(s.device == "" || hasAddress(s.device, addr))
}

func hasAddress(device string, addr netip.Addr) bool {
	link, err := net.InterfaceByName(device)
	if err != nil {
		return false
	}
	addrs, _ := link.Addrs() // It has just gone, and so has none.
	return slices.ContainsFunc(addrs, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(addr.AsSlice())
	})
}

func (r *Rules) find(c connection) (a action, found bool) {
	i := slices.IndexFunc(r.local, func(l line) bool { return l.matches(c, c.local.Addr()) })
	if i < 0 {
		return a, false
	}
	a = r.local[i].action
	i = slices.IndexFunc(r.remote, func(l line) bool { return l.matches(c, c.peer) })
	if i >= 0 {
		over := r.remote[i]
		a = action{cmp.Or(over.name, a.name), keep(over.mask, a.mask), keep(over.maxCount, a.maxCount), keep(over.duration, a.duration)}
	}
	return a, true
}

func keep[T int | time.Duration](remote, local T) T {
	if remote == inherit {
		return local
	}
	return remote
}

// idleCount is how long a count lasts that can never lead to a block. Such counts would fill the set if they never ended.
const idleCount = 24 * time.Hour

// apply gives an event the action's policy, reason and rule.
func (a action) apply(e *watchers.Event, c connection) {
	e.Policy, e.Reason = policyFor(a.mask, c.peer.Is6()), a.reason()
	e.Rule = &watchers.Rule{Protocol: c.protocol, Port: c.local.Port(), MaxCount: a.maxCount, Duration: a.duration}
	if a.maxCount == 0 {
		e.Rule.Duration = cmp.Or(a.duration, idleCount)
		if e.Kind == watchers.Abuse {
			e.Kind = watchers.Failure
		}
	}
}

// policyFor applies a mask to the one family that it suits: an IPv6 /24 is a large provider.
func policyFor(mask int, v6 bool) string {
	if mask > 32 && v6 || mask > 0 && mask < 32 && !v6 {
		return nftstate.PortPolicy + "/" + strconv.Itoa(mask)
	}
	return nftstate.PortPolicy
}

// Policies returns the names of the policies that events may name.
func (r *Rules) Policies() []string {
	names := []string{nftstate.PortPolicy}
	for _, l := range slices.Concat(r.local, r.remote) {
		names = append(names, policyFor(l.mask, false), policyFor(l.mask, true))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

const (
	defaultName = "blocklistd"
	limitMark   = ".max"
	maxReason   = 40 // what a comment has room for
)

// reason is the rule's name and limit as one word, such as "blocklistd-ssh.max3".
func (a action) reason() string {
	limit := ""
	if a.maxCount > 0 {
		limit = limitMark + strconv.Itoa(a.maxCount)
	}
	name := cmp.Or(a.name, defaultName)
	return name[:min(len(name), maxReason-len(limit))] + limit
}

// ParseReason returns the name and the limit of the rule behind an event's Reason. A limit of 0 is none.
func ParseReason(reason string) (name string, limit int) {
	if i := strings.LastIndex(reason, limitMark); i >= 0 {
		if limit, err := strconv.Atoi(reason[i+len(limitMark):]); err == nil {
			return reason[:i], limit
		}
	}
	return cmp.Or(reason, defaultName), 0
}
