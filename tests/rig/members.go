package rig

import (
	"maps"
	"slices"
	"time"
)

// Members asks nft for one of autoban's sets, in both families. Keys are as nft writes them: an IPv6 source is
// "2001:db8:bad:1::", a network "192.0.2.0/24", and a port's "192.0.2.1 . tcp . 22". A missing set is empty.
func (n *Node) Members(name string) map[string]Member {
	n.T.Helper()
	members := n.Set("ip", "autoban", name)
	maps.Copy(members, n.Set("ip6", "autoban", name))
	return members
}

// Await waits until a source is in a set, and returns it.
func (n *Node) Await(set, key string) (m Member) {
	n.T.Helper()
	Eventually(n.T, key+" is in "+set, func() (ok bool) { m, ok = n.Members(set)[key]; return ok })
	return m
}

// AwaitGone waits until a source is not in a set.
func (n *Node) AwaitGone(set, key string) {
	n.T.Helper()
	Eventually(n.T, key+" has left "+set, func() bool { _, ok := n.Members(set)[key]; return !ok })
}

// Holds asserts what is in a set now.
func (n *Node) Holds(set string, want ...string) {
	n.T.Helper()
	got := slices.Sorted(maps.Keys(n.Members(set)))
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		n.T.Fatalf("%s holds %v, want %v", set, got, want)
	}
}

// AssertLeft asserts how much time an element has left.
func (n *Node) AssertLeft(set, key string, least, most time.Duration) {
	n.T.Helper()
	if m, ok := n.Members(set)[key]; !ok || m.Expires < least || m.Expires > most {
		n.T.Errorf("%s in %s: %+v, want %s to %s left", key, set, m, least, most)
	}
}
