package asteriskconf

import (
	"fmt"
	"os"

	"autoban/internal/core/spared"
)

// Spared reads the peers in a directory of this host.
func Spared(dir string) spared.Peers {
	read := ReadPeers(os.DirFS("/"), dir)
	peers := spared.Peers{Patterns: read.Patterns, Problems: read.Problems}
	for _, p := range read.List {
		peers.List = append(peers.List, spared.PeerHost{Net: p.Net, Name: p.Name, Where: p.Where()})
	}
	if _, err := os.Stat(dir); err != nil && dir != DefaultDir {
		peers.Problems = []error{fmt.Errorf("%w: mount Asterisk's configuration there, or change the key peers", err)}
	}
	return peers
}
