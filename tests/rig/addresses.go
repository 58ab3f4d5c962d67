package rig

import (
	"fmt"
	"net/netip"
	"strings"
)

// The addresses of a guarded host, and the port of its echo service.
const (
	Server4  = "198.51.100.1"
	Server6  = "2001:db8:1::1"
	EchoPort = 5060
)

// ServerFor returns the node's address in a client's family.
func ServerFor(client string) string {
	if netip.MustParseAddr(client).Is4() {
		return Server4
	}
	return Server6
}

// Clients that enforcers ban. The second IPv6 one is in the same /64 as the first.
const (
	Villain4 = "203.0.113.5"
	Other4   = "203.0.113.6"
	Villain6 = "2001:db8:bad:1::5"
	Sibling6 = "2001:db8:bad:1::6"
)

// Addresses that the feeds of the tests list, alone or in a range, and one that they do not.
const (
	Listed4     = "203.0.113.70"
	Listed6     = "2001:db8:f00::7"
	InFeedRange = "192.0.2.130"
	Unlisted4   = "203.0.113.99"
)

// Sources of failures in a fleet, and one that does no wrong.
const (
	Roamer1  = "203.0.113.1"
	Roamer2  = "203.0.113.2"
	Roamer3  = "203.0.113.3"
	Roamer4  = "203.0.113.4"
	Passerby = "203.0.113.99"
)

// The usual two clients: one fails to log in, and one does no wrong.
const (
	Attacker  = "198.51.100.66"
	Bystander = "198.51.100.10"
)

// NthSource returns the nth of some millions of addresses, no two of them neighbours.
func NthSource(n int) string { return fmt.Sprintf("10.%d.%d.%d", n>>15, n>>7&255, n&127*2) }

// AddressList returns the first of those addresses, one to a line.
func AddressList(count int) string {
	var list strings.Builder
	for i := range count {
		fmt.Fprintln(&list, NthSource(i))
	}
	return list.String()
}
