package api

import (
	"maps"
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/base/reserved"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// holdings are the served networks of each set, with the exceptions cut out, and when each ends.
type holdings struct {
	groups map[group]map[netip.Prefix]instant
	next   instant // nothing ends before
}

// A group is a set, or one port of blocklistd's. No two networks in it overlap.
type group struct {
	set  nftstate.Set
	port nftstate.Port
	name string
}

func (h *holdings) eachExpired(use func(nftstate.Key)) {
	present := now()
	if present < h.next {
		return
	}
	for g, ends := range h.groups {
		for net, end := range ends {
			if end <= present {
				use(nftstate.Key{Set: g.set, Net: net, Port: g.port})
			}
		}
	}
}

// update returns the state of each network that may have changed.
func (h *holdings) update(c *setup, found reading) (states []ban) {
	var touched []netip.Prefix
	for g, ends := range h.groups {
		_, served := found.served[g.set]
		if !served || slices.ContainsFunc(found.whole, func(w wholeSet) bool { return w.set == g.set }) {
			touched = slices.AppendSeq(touched, maps.Keys(ends))
			delete(h.groups, g)
		}
	}
	put := func(key nftstate.Key, e nftstate.Element, read instant) {
		if !c.serves(key, found.served[key.Set]) {
			return
		}
		first := len(touched)
		touched = found.open.appendCut(touched, key.Net)
		ends := h.of(key)
		for _, net := range touched[first:] {
			if e.Exists() {
				ends[net] = endOf(e, read)
				h.next = min(h.next, ends[net])
			} else {
				delete(ends, net)
			}
		}
	}
	for _, w := range found.whole {
		for _, e := range w.elements {
			put(e.Key, e, w.at)
		}
	}
	for i, key := range found.keys {
		put(key, found.elements[i], found.at)
	}
	if h.next <= found.at {
		h.findNext()
	}
	states = make([]ban, len(touched))
	for i, net := range touched {
		states[i] = h.state(net, found.at)
	}
	return states
}

func (h *holdings) of(key nftstate.Key) map[netip.Prefix]instant {
	g := group{key.Set, key.Port, key.Set.String()}
	if h.groups == nil {
		h.groups = map[group]map[netip.Prefix]instant{}
	}
	if h.groups[g] == nil {
		h.groups[g] = map[netip.Prefix]instant{}
	}
	return h.groups[g]
}

func (h *holdings) findNext() {
	h.next = never
	for _, ends := range h.groups {
		for _, end := range ends {
			h.next = min(h.next, end)
		}
	}
}

// state returns the longest ban of a network.
func (h *holdings) state(net netip.Prefix, present instant) ban {
	longest := ban{net: net, end: present, ended: true}
	for g, ends := range h.groups {
		if end, held := ends[net]; held && (longest.ended || end > longest.end) {
			longest = ban{net: net, set: g.name, end: end}
		}
	}
	return longest
}

// exceptions are the addresses that nothing drops: the whitelist and this host's own.
type exceptions struct {
	ranges []netipx.IPRange // sorted and apart
	end    instant          // of the first whitelist entry to expire
}

func readExceptions(table *nftstate.Table, snapshot *spared.Snapshot) (exceptions, error) {
	whitelist, err := table.Elements(nftstate.Set{Role: nftstate.Whitelist})
	if err != nil {
		return exceptions{}, err
	}
	var b netipx.IPSetBuilder
	end, read := never, now()
	for _, e := range whitelist {
		b.AddPrefix(e.Net)
		end = min(end, endOf(e, read))
	}
	for _, net := range slices.Concat(snapshot.Networks(spared.Own), reserved.Loopback) {
		b.AddPrefix(net)
	}
	set, err := b.IPSet()
	return exceptions{set.Ranges(), end}, err
}

// appendCut appends what the exceptions leave of a network.
func (x exceptions) appendCut(nets []netip.Prefix, net netip.Prefix) []netip.Prefix {
	first, last := net.Addr(), netipx.PrefixLastIP(net)
	i, _ := slices.BinarySearchFunc(x.ranges, first, func(r netipx.IPRange, addr netip.Addr) int { return r.To().Compare(addr) })
	for ; i < len(x.ranges) && x.ranges[i].From().Compare(last) <= 0; i++ {
		hole := x.ranges[i]
		if first.Less(hole.From()) {
			nets = netipx.IPRangeFrom(first, hole.From().Prev()).AppendPrefixes(nets)
		}
		if !hole.To().Less(last) {
			return nets
		}
		first = hole.To().Next()
	}
	if first == net.Addr() {
		return append(nets, net)
	}
	return netipx.IPRangeFrom(first, last).AppendPrefixes(nets)
}
