// Package asnode makes nodes for the tests of asban. It is apart from the rig because the stand-ins import that.
package asnode

import (
	"encoding/binary"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

// The networks that the stand-in for RIPEstat announces.
const (
	BadAS   = 64500
	WorseAS = 64501
)

// A Node is a node with stand-ins for Elasticsearch and RIPEstat on its loopback interface.
type Node struct {
	*rig.Node
	Elastic             *standin.Elastic
	RIPE                *standin.RIPEstat
	ElasticURL, RIPEURL string
}

// New makes a node whose [asban] section goes on with some keys.
func New(t testing.TB, keys ...string) *Node {
	n := &Node{Node: rig.NewNode(t), Elastic: standin.NewElastic(t), RIPE: standin.NewRIPEstat(t)}
	n.ElasticURL = standin.Serve(t, n.Elastic, n.Listen("tcp", "127.0.0.1:0"))
	n.RIPEURL = standin.Serve(t, n.RIPE, n.Listen("tcp", "127.0.0.1:0")) + standin.RIPEstatPath
	n.RIPE.Announce(BadAS, "203.0.113.0/24", "2001:db8:bad::/48", "-192.0.2.0/24")
	n.RIPE.Announce(WorseAS, "203.0.113.128/25", "198.18.0.0/24")
	n.AttackedBy()
	n.Reconfigure(keys...)
	return n
}

// Section returns the configuration that New writes.
func (n *Node) Section(keys ...string) string {
	return strings.Join(append([]string{"[asban]", "elastic-host = " + n.ElasticURL, "prefix-url = " + n.RIPEURL}, keys...), "\n")
}

// Reconfigure writes it again with other keys.
func (n *Node) Reconfigure(keys ...string) {
	n.Configure("[asmanager]\nenabled = no", n.Section(keys...))
}

// AttackedBy makes these the only networks over the limit. Another has failed often, but from few sources.
func (n *Node) AttackedBy(asns ...int) {
	docs := slices.Repeat(standin.Failures(64499, 10), 20)
	for _, asn := range asns {
		docs = append(docs, standin.Failures(asn, 11)...)
	}
	n.Elastic.Put("syslog-1", standin.ECS(), docs...)
}

// Commits returns a function that tells how many transactions anyone has committed since.
func (n *Node) Commits() func() uint32 {
	generation := func() (id uint32) {
		rig.Check(n.T, n.Do(func() error {
			conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
			if err != nil {
				return err
			}
			defer conn.Close()
			header := netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETGEN, Flags: netlink.Request}
			replies, err := conn.Execute(netlink.Message{Header: header, Data: make([]byte, 4)})
			if err == nil {
				id = binary.BigEndian.Uint32(replies[0].Data[8:]) // The first attribute is NFTA_GEN_ID.
			}
			return err
		}))
		return id
	}
	before := generation()
	return func() uint32 { return generation() - before }
}

// SpacedPrefixes returns prefixes that do not merge. No packet is ever sent to them.
func SpacedPrefixes(count int) (prefixes []string) {
	for i := range count {
		prefixes = append(prefixes, fmt.Sprintf("%d.%d.%d.0/24", 11+i>>15, i>>7&255, i&127*2))
	}
	return prefixes
}

// InUserNamespace runs a script as the root of a new user namespace, who cannot enlarge socket buffers. $0 is autoban.
func InUserNamespace(n *rig.Node, prefixes []string, script string) string {
	var networks []standin.Network
	for _, prefix := range prefixes {
		networks = append(networks, standin.Network{Prefix: prefix, ASN: BadAS, Country: "NL"})
	}
	n.Configure("[asban]\ngroup = country\nmmdb = " + standin.WriteMMDB(n.T, n.Path("lite.mmdb"), standin.IPinfo, networks...))
	cmd := exec.Command("unshare", "-rn", "sh", "-ec", script, n.Binary)
	cmd.Env = n.Command().Env
	r := n.Run(cmd)
	if r.Code != 0 {
		n.T.Fatalf("exit %d: %s", r.Code, r.Stderr)
	}
	return r.Stdout
}
