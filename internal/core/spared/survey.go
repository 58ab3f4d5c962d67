package spared

import (
	"net/netip"
	"os"
	"slices"
	"strings"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/hostname"
)

// Peers is what the PBX's configuration says of its trunks, providers and proxies.
type Peers struct {
	List       []PeerHost
	Patterns   []string // the paths and globs that the list depends on
	Problems   []error  // each may have kept a peer off the list
	Unasked    error    // the one among them that says why the PBX did not answer, which may soon change
	NeverAsked bool     // and no earlier answer stands in
}

// A PeerHost has either a network or a name.
type PeerHost struct {
	Net   netip.Prefix
	Name  hostname.Name
	Where string // the section and the file that name it
}

// Names returns the host names of the peers, each once.
func (p Peers) Names() (names []hostname.Name) {
	for _, peer := range p.List {
		if !peer.Net.IsValid() && !slices.Contains(names, peer.Name) {
			names = append(names, peer.Name)
		}
	}
	return names
}

// A survey is one reading of the files that name resolvers and peers.
type survey struct {
	resolvers []netip.Addr
	peers     Peers
	patterns  []string
}

const (
	resolvConf = "/etc/resolv.conf"
	// Behind the stub of systemd-resolved, this file names the real resolvers.
	upstreamConf = "/run/systemd/resolve/resolv.conf"
)

func readSurvey(settings Settings) survey {
	s := survey{resolvers: readResolvers(resolvConf), patterns: []string{resolvConf}}
	if slices.ContainsFunc(s.resolvers, netip.Addr.IsLoopback) {
		s.resolvers = append(s.resolvers, readResolvers(upstreamConf)...)
		s.patterns = append(s.patterns, upstreamConf)
	}
	if settings.PeerDir != "" {
		s.peers = settings.ReadPeers(settings.PeerDir)
		s.patterns = append(s.patterns, s.peers.Patterns...)
	}
	return s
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

// entries gives each name the addresses that it has now.
func (s survey) entries(names *hostname.Cache) (entries []*Entry) {
	for _, p := range s.peers.List {
		if p.Net.IsValid() {
			entries = append(entries, newEntry(Peer, "", "it is a peer of Asterisk, in "+p.Where, p.Net))
			continue
		}
		entries = append(entries, newEntry(Peer, p.Name.Host, "it is "+p.Name.Host+", a peer of Asterisk, in "+p.Where, names.Networks(p.Name)...))
	}
	for _, addr := range s.resolvers {
		entries = append(entries, newEntry(Resolver, "", "it is one of this host's DNS resolvers", host(addr)))
	}
	return entries
}
