package modules

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/control"
	"autoban/internal/base/safefile"
	"autoban/internal/core/bans"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// A FeedStatus is one row of autoban feed list. Its JSON is an interface.
type FeedStatus struct {
	Name    string    `json:"name"`
	Action  string    `json:"action"`
	Entries int       `json:"entries"`
	Skipped int       `json:"skipped"`
	Fetched time.Time `json:"fetched,omitzero"`
	Due     time.Time `json:"due,omitzero"`
	Loaded  bool      `json:"loaded"`  // into the kernel
	Dropped uint64    `json:"dropped"` // packets
	Stale   bool      `json:"stale"`
	Fault   string    `json:"fault,omitempty"`
}

// DescribeFeeds asks the caches and the kernel, and changes nothing.
func (c *Config) DescribeFeeds(feeds []*Feed) ([]FeedStatus, error) {
	rows := []FeedStatus{}
	err := c.WithTable(func(table *nftstate.Table) error {
		drops, err := table.FeedDrops()
		for _, f := range feeds {
			info := f.Info()
			dropped, loaded := drops[f.Name]
			if f.Allow {
				loaded = f.whitelisted(table)
			}
			rows = append(rows, FeedStatus{
				Name: f.Name, Action: f.Action(), Entries: info.Entries, Skipped: info.Skipped, Fetched: info.Fetched, Due: info.Due,
				Loaded: loaded, Dropped: dropped, Stale: info.Fault != "", Fault: info.Fault,
			})
		}
		return err
	})
	return rows, err
}

// whitelisted goes by the feed's first address.
func (f *Feed) whitelisted(table *nftstate.Table) bool {
	list, _ := f.Cached() // Info tells of a damaged copy.
	for r := range list.Ranges() {
		whitelist := nftstate.Set{Role: nftstate.Whitelist}
		found, err := table.Lookup(nil, nftstate.Key{Set: whitelist, Net: table.Source(whitelist, r.From())})
		return err == nil && found[0].Exists()
	}
	return false
}

// FindFeeds returns the feeds with some names, or all of them for none.
func (c *Config) FindFeeds(names ...string) ([]*Feed, error) {
	all := All[*Feed](c)
	if len(all) == 0 {
		return nil, errors.New("the configuration has no feed: add a [feed.NAME] section, and run: autoban reload")
	} else if len(names) == 0 {
		return all, nil
	}
	known := feedNames(all)
	var found []*Feed
	for _, name := range names {
		i := slices.Index(known, strings.TrimPrefix(strings.ToLower(name), "feed."))
		if i < 0 {
			return nil, bans.Mistakef("there is no feed %q: use one of %s", name, strings.Join(known, ", "))
		}
		found = append(found, all[i])
	}
	return found, nil
}

// updateTime leaves a paged list time to keep to its rate.
const updateTime = 30 * time.Minute

// An updateRequest asks the daemon to fetch a feed now.
type updateRequest struct {
	MayShrink bool `json:"may_shrink"`
}

func (f *Feed) update(ctx context.Context, mayShrink bool) (changed bool, err error) {
	s := f.Settings
	s.MayShrink = mayShrink
	return s.Update(ctx)
}

// UpdateFeed returns once a feed is fetched and in force: through the daemon, or else from here.
func (c *Config) UpdateFeed(ctx context.Context, f *Feed, mayShrink bool, log *slog.Logger) error {
	if !c.Enabled {
		return errors.New("nothing is fetched, since enabled = no")
	}
	ctx, cancel := context.WithTimeout(ctx, updateTime)
	defer cancel()
	if control.Running(c.Table) {
		return c.askToUpdate(ctx, f, mayShrink)
	}
	ed, err := bans.Open(&c.Settings, log)
	if err != nil {
		return err
	}
	defer ed.Close()
	_, errUpdate := f.update(ctx, mayShrink) // After a failure, the last good copy is loaded.
	if err := ed.WhileLive(ed.Reinstate); err != nil {
		return errors.Join(errUpdate, err)
	} else if f.Allow {
		return errors.Join(errUpdate, c.Enforce(ctx, log))
	}
	return errors.Join(errUpdate, c.loadFeeds(ctx, log, f))
}

// askToUpdate gives the feed's task time to start, as it may still be doing after a start or a reload.
func (c *Config) askToUpdate(ctx context.Context, f *Feed, mayShrink bool) error {
	const startTime = 10 * time.Second
	for began := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		_, err := control.Ask[bool](ctx, c.Table, f.label(), updateRequest{mayShrink})
		if !errors.Is(err, control.ErrNotRunning) {
			return err
		} else if time.Since(began) > startTime {
			return fmt.Errorf("the daemon does not take the request; see autoban status: %w", err)
		}
	}
}

// RestoreFeeds makes the block feeds in the kernel those of the caches, as a starting daemon would.
func (c *Config) RestoreFeeds(ctx context.Context, log *slog.Logger) error {
	return c.loadFeeds(ctx, log, c.blockFeeds()...)
}

func (c *Config) loadFeeds(ctx context.Context, log *slog.Logger, feeds ...*Feed) error {
	faults := []error{c.WithTable(c.pruneFeeds)}
	for _, f := range feeds {
		faults = append(faults, c.loadFeed(ctx, log, f))
	}
	return errors.Join(faults...)
}

func (c *Config) loadFeed(ctx context.Context, log *slog.Logger, f *Feed) error {
	// Two commands at once would fill the same sets. Where there can be no lock, there is no copy either.
	unlock, _ := safefile.Lock(ctx, f.Dir+".lock")
	defer unlock()
	list, err := f.Cached()
	if err != nil {
		return err
	}
	never, err := spared.Read(c.Spared())
	if err != nil {
		return err
	}
	writer, err := nftstate.OpenFeed(c.Ruleset(), f.Name, f.Ports)
	if err != nil {
		return err
	}
	defer writer.Close()
	b := feedBlocker{writer: writer, log: log.With("feed", f.Name)}
	return b.write(ctx, list, never)
}

// Why is the editor's, with what the enforcers and the feeds do to the address.
func (c *Config) Why(ed *bans.Editor, addr netip.Addr, policy string) (bans.Case, error) {
	found, err := ed.Why(addr, policy, c.HasEnforcer)
	if err != nil {
		return found, err
	}
	// The kernel is asked, since it may still have a feed that has left the configuration.
	names, err := ed.Table.FeedsWith(addr)
	all := All[*Feed](c)
	for _, name := range names {
		match := bans.FeedMatch{Name: name, Action: blockAction, Drops: !c.DryRun && !found.Whitelisted && !found.Own}
		if i := slices.IndexFunc(all, func(f *Feed) bool { return f.Name == name }); i >= 0 {
			match.Ports = all[i].Ports
		}
		found.Feeds = append(found.Feeds, match)
	}
	for _, f := range all {
		if !f.Allow || !found.Whitelisted {
			continue
		}
		list, _ := f.Cached() // A damaged copy only leaves the feed unnamed.
		if list.Contains(addr) {
			found.Feeds = append(found.Feeds, bans.FeedMatch{Name: f.Name, Action: allowAction})
		}
	}
	return found, err
}
