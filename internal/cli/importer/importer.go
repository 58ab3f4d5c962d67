// Package importer reads the bans of other programs as elements of autoban's sets.
// It keeps no state, and writes only to the table that it is given. The import command calls it.
package importer

import (
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/textfile"
	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
	"autoban/internal/core/state"
	"autoban/internal/modules"
	"autoban/nftstate"
)

// The formats that are read.
const (
	Pyruse   = "pyruse"
	Fail2ban = "fail2ban"
	State    = "state"
	List     = "list"
)

// A Batch holds the elements that were read from one file, and the entries that were skipped.
type Batch struct {
	Format   string
	Elements []nftstate.Element
	Skipped  []Skipped
}

// A Skipped entry is one that is not taken.
type Skipped struct {
	Entry string `json:"entry"`
	Why   string `json:"why"`
}

// Options say where bans go.
type Options struct {
	Config *modules.Config
	Policy *policies.Policy // whose jail takes them; nil leaves that to the format
	For    *time.Duration   // the time for the entries of a list
}

// Read tells the format by the content.
func (o Options) Read(r io.Reader) (*Batch, error) {
	text, err := textfile.Stream(r, textfile.MaxSize)
	if err != nil {
		return nil, err
	}
	content, err := textfile.Read(text)
	switch {
	case err != nil:
		return nil, err
	case fail2banStart.MatchString(content):
		return o.readFail2ban(content)
	case isPyruse(content):
		return o.readPyruse(content)
	case regexp.MustCompile(`(?m)^\s*table\s.*\{`).MatchString(content):
		return o.readState(content)
	}
	return o.readList(content)
}

// isPyruse tells Pyruse's array from other JSON lists by its keys. An empty array is Pyruse's.
func isPyruse(content string) bool {
	has := func(pattern string) bool { return regexp.MustCompile(pattern).MatchString(content) }
	return has(`^\s*\[\s*(\]|$)`) || has(`^\s*\[\s*\{`) && (has(`"nfSet"`) || has(`(?i)"ip"\s*:`) && has(`(?i)"timestamp"\s*:\s*[-\d]`))
}

func (o Options) readState(content string) (*Batch, error) {
	if o.Policy != nil || o.For != nil {
		return nil, bans.Mistakef("a state file names its own sets and times: leave out --policy and --for")
	}
	elements, err := state.Import(strings.NewReader(content), &o.Config.Settings)
	if err == nil && !regexp.MustCompile(`(?m)^\s*table\s+ip6?\s+`+regexp.QuoteMeta(o.Config.Table)+`\s`).MatchString(content) {
		err = fmt.Errorf("it has no table named %s", o.Config.Table)
	}
	return &Batch{Format: State, Elements: elements}, err
}

func (o Options) readList(content string) (*Batch, error) {
	b, set := &Batch{Format: List}, nftstate.Set{Role: nftstate.Blacklist}
	if o.Policy != nil {
		set = jailOf(o.Policy)
	}
	reader := addrlist.ForCommands()
	// An element is several times a network's size, so none is made until the list is known to fit.
	if err := reader.Each(strings.NewReader(content), func(addrlist.Entry) error { return nil }); err != nil {
		return nil, fmt.Errorf("it is no ban file of Pyruse's, no state file, and no list with an address to take: %w", err)
	}
	err := reader.Each(strings.NewReader(content), func(e addrlist.Entry) error {
		if e.Err == nil {
			e.Err = o.take(b, set, e.Nets, o.For)
		} else if e.Title {
			e.Err = fmt.Errorf("it is taken for a header: %w", e.Err)
		}
		return b.skip(e.Place(), e.Err)
	})
	if err != nil {
		return nil, err
	}
	if len(b.Elements) == 0 && len(b.Skipped) > 0 {
		return nil, fmt.Errorf("it is no ban file of Pyruse's, no state file, and no list with an address to take: %s: %s",
			b.Skipped[0].Entry, b.Skipped[0].Why)
	}
	return b, nil
}

// skip notes why an entry is not taken, if it is not. It fails once the batch has grown too large.
func (b *Batch) skip(entry string, why error) error {
	if why != nil {
		b.Skipped = append(b.Skipped, Skipped{fmt.Sprintf("%.80s", entry), why.Error()})
	}
	if len(b.Elements)+len(b.Skipped) > addrlist.MaxNets {
		return addrlist.ErrTooMany
	}
	return nil
}

func jailOf(p *policies.Policy) nftstate.Set {
	return nftstate.Set{Role: nftstate.Jail, Policy: p.Name}
}

func (o Options) take(b *Batch, set nftstate.Set, nets []netip.Prefix, length *time.Duration) error {
	elements, err := bans.ByHand(&o.Config.Settings, []nftstate.Set{set}, nets, length)
	b.Elements = append(b.Elements, elements...)
	return err
}
