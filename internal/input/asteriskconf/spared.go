package asteriskconf

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"autoban/internal/base/hostname"
	"autoban/internal/base/safefile"
	"autoban/internal/core/spared"
)

// A Finder reads the peers in a directory of this host, and adds those that only Asterisk can tell.
// It is not safe for concurrent use.
type Finder struct {
	Consoles []Console // the first that answers is believed; with none, the last answer stands
	File     string    // which holds the last answer, if not empty
	Saves    bool      // only the daemon does

	last []Peer // nil until there has been an answer
}

// askTime bounds all the questions to one console.
const askTime = 30 * time.Second

// Find returns the peers. While Asterisk cannot be asked, those that it last named stay.
func (f *Finder) Find(ctx context.Context, dir string) spared.Peers {
	read := ReadPeers(os.DirFS("/"), dir)
	peers := spared.Peers{Patterns: read.Patterns, Problems: read.Problems}
	if read.Hidden != "" {
		problems, err := f.ask(ctx)
		peers.Problems = append(peers.Problems, problems...)
		if err != nil {
			peers.Unasked = fmt.Errorf("%s, and Asterisk cannot be asked for them (%w): whitelist them, "+
				"or let autoban run asterisk -rx, or give its manager user write = command", read.Hidden, err)
			peers.Problems = append(peers.Problems, peers.Unasked)
			peers.NeverAsked = f.last == nil
		}
		read.merge(f.last)
	}
	for _, p := range read.List {
		peers.List = append(peers.List, spared.PeerHost{Net: p.Net, Name: p.Name, Where: p.Where()})
	}
	if _, err := os.Stat(dir); err != nil && dir != DefaultDir {
		peers.Problems = []error{fmt.Errorf("%w: mount Asterisk's configuration there, or change the key peers", err)}
	}
	return peers
}

// merge adds the peers that the files do not name already.
func (p *Peers) merge(more []Peer) {
	known := map[Peer]bool{}
	for _, peer := range p.List {
		known[Peer{Net: peer.Net, Name: peer.Name}] = true
	}
	for _, peer := range more {
		if !known[Peer{Net: peer.Net, Name: peer.Name}] {
			p.List = append(p.List, peer)
		}
	}
}

// ask renews the last answer. The error says why it could not.
func (f *Finder) ask(ctx context.Context) (problems []error, err error) {
	var faults []string
	for _, console := range f.Consoles {
		ctx, cancel := context.WithTimeout(ctx, askTime)
		answer, err := AskPeers(ctx, console)
		cancel()
		if err == nil {
			f.last = append([]Peer{}, answer.List...)
			return append(answer.Problems, f.save()...), nil
		}
		faults = append(faults, err.Error())
	}
	if f.last == nil {
		problems = f.load()
	}
	if faults != nil {
		return problems, errors.New(strings.Join(faults, "; "))
	}
	return problems, nil
}

const formatVersion = 1

type savedPeers struct {
	Version int         `json:"version"`
	Peers   []savedPeer `json:"peers"`
}

type savedPeer struct {
	Section string       `json:"section"`
	Net     netip.Prefix `json:"net,omitzero"`
	Host    string       `json:"host,omitempty"`
}

func (f *Finder) load() (problems []error) {
	if f.File == "" {
		return nil
	}
	saved, err := safefile.ReadJSON[savedPeers](f.File)
	if err != nil {
		return []error{err}
	}
	if saved.Version > 0 {
		f.last = []Peer{}
	}
	for _, p := range saved.Peers {
		switch {
		case p.Net.IsValid():
			f.last = append(f.last, Peer{Net: p.Net, File: listed, Section: p.Section})
		case hostname.Valid(p.Host):
			f.last = append(f.last, Peer{Name: hostname.New(p.Host, hostname.SIP), File: listed, Section: p.Section})
		}
	}
	return nil
}

func (f *Finder) save() (problems []error) {
	if f.File == "" || !f.Saves {
		return nil
	}
	saved := savedPeers{Version: formatVersion}
	for _, p := range f.last {
		saved.Peers = append(saved.Peers, savedPeer{p.Section, p.Net, p.Name.Host})
	}
	if err := safefile.WriteJSON(f.File, safefile.Private, saved, "\n"); err != nil {
		return []error{fmt.Errorf("commands and the next start will lack the peers that Asterisk has named: %w", err)}
	}
	return nil
}
