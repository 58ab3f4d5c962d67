package modules

import (
	"context"
	"slices"

	"autoban/internal/config"
	"autoban/internal/daemon"
	"autoban/watchers/fail2ban"
	"autoban/watchers/journal"
)

// A Journal is one [journal.NAME] section.
type Journal struct {
	daemon.Source
	Follow journal.Config
}

func (c *Config) readJournal(s *config.Section) {
	follow := journal.Config{WholeBacklog: true}
	var units, identifiers, fields []journal.Match
	config.GetAll(s, "unit", config.Plain, &units, config.List(journal.Unit))
	config.GetAll(s, "identifier", config.Plain, &identifiers, config.List(func(name string) (journal.Match, error) {
		return journal.Identifier(name), nil
	}))
	config.GetAll(s, "field", config.Verbatim, &fields, func(text string) ([]journal.Match, error) {
		match, err := journal.Field(text)
		return []journal.Match{match}, err
	})
	follow.Selection = slices.Concat(units, identifiers, fields)
	config.Get(s, "directory", &follow.Directory, s.Path)
	follow.Filter = c.readFilter(s, fail2ban.Journal)
	c.modules = append(c.modules, Journal{c.readLogSource(s, "journal", follow.Filter), follow})
}

// Watches describes the source.
func (j Journal) Watches() Watched { return Watched{Source: j.Source, Filter: &j.Follow.Filter} }

func (j Journal) tasks(c *Config, p *process) ([]daemon.Task, error) {
	return c.followJournal(j.Source, j.Follow, p)
}

func (j Journal) probes(*Config) []Probe {
	return []Probe{{j.Name, func(ctx context.Context) (string, error) { return probeJournal(ctx, j.Follow) }}}
}

func probeJournal(ctx context.Context, follow journal.Config) (string, error) {
	w, err := journal.New(follow)
	if err != nil {
		return "", err
	}
	sample, err := w.Check(ctx)
	if err != nil || sample.Entries == 0 {
		return "readable, but no entry fits the selection so far", err
	}
	return recognition(follow.Filter, sample.Recognised, sample.NoAddress, sample.Entries,
		"check the selection and, for a built-in filter, that the program logs as root or its own account")
}
