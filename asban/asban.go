// Package asban blocks the networks that attacks keep coming from. It finds the groups that many distinct
// sources share, looks up their prefixes, and makes the asban sets hold just those.
// A Blocker owns the elements of the asban sets that come from groups, and a directory with the groups blocked by
// hand and the cached prefixes. The daemon's asban module and the asban commands call it.
package asban

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"autoban/internal/base/geo"
	"autoban/nftstate"
)

// A Config says what to block.
type Config struct {
	Grouping Grouping
	Limit    int     // a group is blocked when it has more distinct sources than this
	Buckets  int     // the most groups that are blocked, besides those blocked by hand
	Never    []Group // no address of these is blocked, whatever other group has it too

	// Count returns the number of distinct sources for each key, which names a group or a single source.
	// If it is nil, the sources in the table's sets are counted, and those that Fleet returns.
	Count func(context.Context) (map[string]int, error)
	Fleet func(context.Context) ([]netip.Prefix, error)

	// Spared, if set, returns networks that are cut out of every blocked group.
	Spared func() []netip.Prefix
	// SparedUnlessManual, if set, returns more. Like customers and trusted sources, they stay in a group that is blocked by hand.
	SparedUnlessManual func() []netip.Prefix

	// MMDB names the files that place sources in groups, and list the groups' prefixes.
	MMDB []string
	// PrefixURL is that of RIPEstat's announced-prefixes call, with {asn} for the number. If it is empty, an
	// AS is looked up in MMDB, or failing that at RIPEstat itself.
	PrefixURL string

	// Claim, if set, makes the asban sets hold just these networks of groups. Otherwise the Blocker writes them itself.
	Claim func(ctx context.Context, comment string, nets []netip.Prefix) error
	// Intact, if set, reports whether the tables can be believed. Otherwise they are once they are installed.
	Intact func(*nftstate.Table) (bool, error)

	// Dir keeps the groups blocked by hand, and the cache.
	Dir string
	// UserSets get a copy of the asban sets, less the whitelist.
	UserSets []nftstate.UserSetName
	Log      *slog.Logger
}

const ripestatURL = "https://stat.ripe.net/data/announced-prefixes/data.json?resource=AS{asn}"

// Validate reports what is wrong with the settings themselves. It reads no file and asks no server.
func (c Config) Validate() error {
	if _, err := newRIPEClient(cmp.Or(c.PrefixURL, ripestatURL)); err != nil {
		return fmt.Errorf("prefix-url: %w", err)
	}
	isCountry := func(g Group) bool { return g.kind() == byCountry }
	switch {
	case len(c.MMDB) > 0:
	case c.Grouping.kind == byCountry, slices.ContainsFunc(c.Never, isCountry):
		return errNoFile(byCountry)
	case c.Grouping.kind == byAS && c.Count == nil:
		return errors.New("group = asn needs mmdb or elastic-host to tell which AS a source is in; group = /24 needs neither")
	}
	return nil
}

// A Blocker keeps the asban sets of a table. It is not safe for concurrent use, but Blockers that share a
// directory take turns, in one process or in several.
type Blocker struct {
	config Config
	table  *nftstate.Table
	store  store
	mmdb   []geo.File
	ripe   *ripeClient
}

// New returns a Blocker, which needs table to itself while any of its methods runs.
func New(table *nftstate.Table, c Config) (*Blocker, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	c.Log = cmp.Or(c.Log, slog.Default())
	if c.Intact == nil {
		c.Intact = (*nftstate.Table).Installed
	}
	if c.Claim == nil {
		c.Claim = func(_ context.Context, comment string, nets []netip.Prefix) error {
			return table.Claim(asbanSet, comment, nets)
		}
	}
	b := &Blocker{config: c, table: table, store: store(c.Dir)}
	b.ripe, _ = newRIPEClient(cmp.Or(c.PrefixURL, ripestatURL)) // Validate has tried it.
	for _, path := range c.MMDB {
		b.mmdb = append(b.mmdb, geo.File(path))
	}
	return b, nil
}

// An Action is what becomes of a group.
type Action string

// The actions.
const (
	Block   Action = "block"
	Keep    Action = "keep" // it was blocked, and stays so
	Unblock Action = "unblock"
	Skip    Action = "skip" // it is over the limit, but is not blocked
)

// An Entry is the standing of one group.
type Entry struct {
	Group   Group  `json:"group"`
	Action  Action `json:"action,omitempty"`
	Sources int    `json:"sources"` // distinct ones, at the last count
	Manual  bool   `json:"manual"`
	Reason  string `json:"reason"`
	Size
}

func (e Entry) blocked() bool { return e.Action == Block || e.Action == Keep }

// A Report tells what is blocked, or would be.
type Report struct {
	Groups  []Entry `json:"groups"`
	Total   Size    `json:"total"`
	Added   Size    `json:"added"` // to what the kernel had
	Removed Size    `json:"removed"`
}

// Changed reports whether the asban sets differ from what they were.
func (r *Report) Changed() bool { return r.Added.Prefixes+r.Removed.Prefixes > 0 }

// Plan returns what Sync would do, and changes nothing but the cache. It may return both a report and an error.
func (b *Blocker) Plan(ctx context.Context) (*Report, error) {
	r := b.countedRound(ctx)
	if err := r.decide(ctx, r.manual()); err != nil {
		return nil, err
	}
	return r.report(), r.err
}

// Sync counts, and makes the sets hold the prefixes of the groups that are to be blocked. If anything
// cannot be found out it blocks what it can, unblocks nothing, and returns both a report and an error.
func (b *Blocker) Sync(ctx context.Context) (*Report, error) {
	r := b.countedRound(ctx)
	defer b.store.lock(ctx)()
	if err := r.decide(ctx, r.manual()); err != nil {
		return nil, err
	}
	if err := r.apply(ctx); err != nil {
		return nil, err
	}
	return r.report(), errors.Join(r.err, b.Mirror())
}
