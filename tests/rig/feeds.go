package rig

import (
	"fmt"
	"strings"
)

// AwaitFeed waits until the kernel drops an address by a feed, or until it no longer does.
func (n *Node) AwaitFeed(addr string, drops bool) {
	n.T.Helper()
	Eventually(n.T, fmt.Sprint("a feed drops ", addr, ": ", drops), func() bool {
		return strings.Contains(n.Try("why", addr).Stdout, "is dropped by feed.") == drops
	})
}
