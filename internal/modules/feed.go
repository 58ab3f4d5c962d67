package modules

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"autoban/internal/base/control"
	"autoban/internal/base/stored"
	"autoban/internal/config"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/internal/input/feed"
	"autoban/internal/output/metrics"
	"autoban/nftstate"
)

// A Feed is a [feed.NAME] section.
type Feed struct {
	feed.Settings
}

const blockAction, allowAction = "block", "allow"

func (c *Config) readFeed(s *config.Section) {
	f, faults := &Feed{Settings: feed.Settings{Name: s.Name}}, s.Faults()
	var action string
	config.GetAs(s, "url", config.Verbatim, &f.URL, config.Text)
	config.Get(s, "file", &f.File, s.Path)
	config.Get(s, "preset", &f.Preset, config.OneOf(feed.Presets()...))
	config.Get(s, "action", &action, config.OneOf(blockAction, allowAction))
	config.Get(s, "interval", &f.Interval, config.Time)
	config.GetAll(s, "ports", config.Plain, &f.Ports, asPorts)
	config.Get(s, "pick", &f.Pick, config.Text)
	s.Secret("key", &f.Key)
	f.Allow = action == allowAction

	var err error
	f.Settings, err = f.Complete()
	if action == blockAction {
		f.Allow = false // The user's word goes before the preset's.
	}
	switch {
	case s.Faults() > faults:
	case err != nil:
		s.FailWhole("[%s] %v", s, err)
	case f.Allow && len(f.Ports) > 0:
		s.Fail("ports", "an allow feed counts as the whitelist does, on all ports: leave this key out")
	case c.StateFile == "":
		s.FailWhole("[%s] keeps its copy beside the state file: set statefile", s)
	case !f.Allow && s.HasUnknownKey(): // It may be a misspelt action or ports.
		s.Warn("[%s] is left out: with an unknown key, it might block those whom it should not", s)
	default:
		c.modules = append(c.modules, f)
	}
}

// placeFeeds runs once it is known whether this is a dry run. That has copies of its own, since its feeds may differ.
func (c *Config) placeFeeds() {
	c.Feeds = nil
	for _, f := range All[*Feed](c) {
		f.Dir = c.feedDir()
		c.Feeds = append(c.Feeds, policies.Feed{Name: f.Name, Allow: f.Allow, Ports: f.Ports, Cached: func() []netip.Prefix {
			list, _ := f.Cached() // The feed's task warns of a damaged copy.
			return list.Prefixes()
		}})
	}
}

func (c *Config) feedDir() string {
	if c.DryRun {
		return stored.DryFeeds.Beside(c.wetStateFile)
	}
	return c.Beside(stored.Feeds)
}

func (f *Feed) probes(*Config) []Probe { return []Probe{{f.Label(), f.Check}} }

func (f *Feed) tasks(c *Config, p *process) ([]daemon.Task, error) {
	settings := struct {
		feed.Settings
		nftstate.Ruleset // as far as it bears on a feed's chain
	}{f.Settings, nftstate.Ruleset{Table: c.Table, Input: c.Input, NoRules: c.Ruleset().NoRules}}
	return []daemon.Task{{Name: f.Label(), Settings: settings, Run: func(ctx context.Context, to daemon.Wiring) error {
		host := feed.Host{Tables: p.Bans, Spared: p.Judge.Spared, Control: p.Control, Log: p.Log, Health: to.Health}
		return settings.Keep(ctx, settings.Ruleset, host)
	}}}, nil
}

// feeds is the module that takes a feed out of the kernel and the cache when it has left the configuration. Every daemon has it.
type feeds struct{}

func (feeds) probes(*Config) []Probe { return nil }

func (feeds) tasks(c *Config, p *process) ([]daemon.Task, error) {
	return []daemon.Task{{Name: "feeds", Run: func(ctx context.Context, _ daemon.Wiring) error {
		defer control.Handle(p.Control, askFeeds, c.answerFeeds)()
		p.feeds.Store(new(All[*Feed](c)))
		if err := feed.Prune(c.feedDir(), feedNames(All[*Feed](c))...); err != nil {
			p.Log.Warn("cannot delete the copy of a removed feed", "error", err)
		}
		for ctx.Err() == nil {
			repaired := p.Bans.Repaired() // A firewall's file may bring an old feed back.
			if err := c.WithTable(c.pruneFeeds); err != nil && !errors.Is(err, nftstate.ErrMissing) {
				return err
			}
			select {
			case <-repaired:
			case <-ctx.Done():
			}
		}
		return nil
	}}}, nil
}

func (c *Config) blockFeeds() []*Feed {
	return slices.DeleteFunc(All[*Feed](c), func(f *Feed) bool { return f.Allow })
}

func (c *Config) pruneFeeds(table *nftstate.Table) error {
	return table.PruneFeeds(feedNames(c.blockFeeds())...)
}

func feedNames(feeds []*Feed) (names []string) {
	for _, f := range feeds {
		names = append(names, f.Name)
	}
	return names
}

func (p *process) feedFigures(table *nftstate.Table) (figures []metrics.Feed) {
	all := p.feeds.Load()
	if all == nil || len(*all) == 0 {
		return nil
	}
	drops, _ := table.FeedDrops() // While the tables are gone, so are their figures.
	for _, f := range *all {
		info := f.Info()
		figures = append(figures, metrics.Feed{
			Name: f.Name, Entries: info.Entries, Fetched: info.Fetched, Stale: info.Fault != "", Dropped: drops[f.Name],
		})
	}
	return figures
}
