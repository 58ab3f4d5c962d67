package rig

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
)

// UserFirewall loads a table whose sets have some more words in their definition.
func UserFirewall(n *Node, more string) {
	n.MustInput(fmt.Sprintf(`table inet filter
delete table inet filter
table inet filter {
	set banned4 { type ipv4_addr; %s }
	set banned6 { type ipv6_addr; %[1]s }
	chain input { type filter hook input priority 0; ip saddr @banned4 drop; ip6 saddr @banned6 drop; }
}`, more), "nft", "-f", "-")
}

// UserSet returns the members of UserFirewall's sets.
func UserSet(n *Node) map[string]Member {
	members := n.Set("inet", "filter", "banned4")
	maps.Copy(members, n.Set("inet", "filter", "banned6"))
	return members
}

// AwaitMembers waits until a set has just these members.
func AwaitMembers[T any](n *Node, read func(*Node) map[string]T, want ...string) map[string]T {
	n.T.Helper()
	var got map[string]T
	defer func() {
		if n.T.Failed() {
			n.T.Log("it holds", got)
		}
	}()
	Eventually(n.T, fmt.Sprint("the enforcer holds ", want), func() bool {
		got = read(n)
		return slices.Equal(slices.Sorted(maps.Keys(got)), slices.Sorted(slices.Values(want)))
	})
	return got
}

// IPSetEntries returns the rest of the line of each entry in any ipset.
func IPSetEntries(n *Node) map[string]string {
	entries := map[string]string{}
	for _, m := range regexp.MustCompile(`(?m)^add \S+ (\S+) ?(.*)$`).FindAllStringSubmatch(n.Must("ipset", "save"), -1) {
		entries[m[1]] = m[2]
	}
	return entries
}
