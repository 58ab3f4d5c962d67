package spared

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"go4.org/netipx"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/hostname"
	"autoban/internal/input/asteriskconf"
)

// Settings say where the peers are named, and which other names to resolve with theirs.
type Settings struct {
	PeerDir   string          // Asterisk's configuration, or empty to spare no peers
	Whitelist []hostname.Name // resolved and cached, but not spared: the kernel's whitelist holds them
	Ignored   []hostname.Name // likewise, for the policies that do not count them
	CacheFile string          // empty to keep addresses in memory only
}

// A survey is one reading of the files that name resolvers and peers.
type survey struct {
	resolvers []netip.Addr
	peers     asteriskconf.Peers
	patterns  []string
}

const (
	resolvConf = "/etc/resolv.conf"
	// Behind the stub of systemd-resolved, this file names the real resolvers.
	upstreamConf = "/run/systemd/resolve/resolv.conf"
)

func readSurvey(peerDir string) survey {
	s := survey{resolvers: readResolvers(resolvConf), patterns: []string{resolvConf}}
	if slices.ContainsFunc(s.resolvers, netip.Addr.IsLoopback) {
		s.resolvers = append(s.resolvers, readResolvers(upstreamConf)...)
		s.patterns = append(s.patterns, upstreamConf)
	}
	if peerDir != "" {
		s.peers = ReadPeers(peerDir)
		s.patterns = append(s.patterns, s.peers.Patterns...)
	}
	return s
}

// ReadPeers reads Asterisk's configuration in a directory of this host.
func ReadPeers(dir string) asteriskconf.Peers {
	peers := asteriskconf.ReadPeers(os.DirFS("/"), dir)
	if _, err := os.Stat(dir); err != nil && dir != asteriskconf.DefaultDir {
		peers.Problems = []error{fmt.Errorf("%w: mount Asterisk's configuration there, or change the key peers", err)}
	}
	return peers
}

func readResolvers(path string) (addrs []netip.Addr) {
	content, _ := os.ReadFile(path) // A host may have no resolver.
	for line := range strings.Lines(string(content)) {
		words := strings.Fields(line)
		if len(words) < 2 || words[0] != "nameserver" {
			continue
		}
		if addr, err := addrlist.ParseAddr(words[1]); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Names returns the host names of peers, each once.
func Names(peers []asteriskconf.Peer) (names []hostname.Name) {
	for _, p := range peers {
		if !p.Net.IsValid() && !slices.Contains(names, p.Name) {
			names = append(names, p.Name)
		}
	}
	return names
}

// remotes are the resolvers and the peers, with the addresses that their names have now.
type remotes struct {
	nets    []netip.Prefix
	reasons []string         // one for each of nets
	ranges  []netipx.IPRange // their union, sorted, which answers most questions by a binary search
}

func (s survey) remotes(cache *hostname.Cache) *remotes {
	r := new(remotes)
	var union netipx.IPSetBuilder
	add := func(reason string, nets ...netip.Prefix) {
		for _, net := range nets {
			r.nets, r.reasons = append(r.nets, net), append(r.reasons, reason)
			union.AddPrefix(net)
		}
	}
	for _, p := range s.peers.List {
		if p.Net.IsValid() {
			add("it is a peer of Asterisk, in "+p.Where(), p.Net)
		} else {
			add("it is "+p.Name.Host+", a peer of Asterisk, in "+p.Where(), cache.Networks(p.Name)...)
		}
	}
	for _, addr := range s.resolvers {
		add("it is one of this host's DNS resolvers", netip.PrefixFrom(addr, addr.BitLen()))
	}
	set, _ := union.IPSet() // It fails only on an invalid prefix.
	r.ranges = set.Ranges()
	return r
}

func (r *remotes) why(source netip.Prefix) string {
	first := source.Masked().Addr()
	i, _ := slices.BinarySearchFunc(r.ranges, first, func(r netipx.IPRange, addr netip.Addr) int { return r.To().Compare(addr) })
	if i == len(r.ranges) || !r.ranges[i].Contains(first) && !source.Contains(r.ranges[i].From()) {
		return ""
	}
	return r.reasons[slices.IndexFunc(r.nets, source.Overlaps)]
}
