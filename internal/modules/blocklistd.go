package modules

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"autoban/internal/base/account"
	"autoban/internal/base/control"
	"autoban/internal/config"
	"autoban/internal/core/editor"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/nftstate"
	"autoban/watchers/blocklistd"
)

// Blocklistd is the [blocklistd] section.
type Blocklistd struct {
	daemon.Source
	Watcher blocklistd.Config
	Conf    string // empty if a policy takes its place
}

func (c *Config) readBlocklistd(s *config.Section) {
	b := new(Blocklistd)
	config.GetAll(s, "socket", config.Plain, &b.Watcher.Sockets, config.List(func(name string) (string, error) {
		const most = 107
		path, err := s.Path(name)
		if path == "" || len(path) > most {
			return "", fmt.Errorf("%q is not a path of 1 to %d bytes, as a socket's must be", path, most)
		}
		return path, err
	}))
	slices.Sort(b.Watcher.Sockets)
	b.Watcher.Sockets = slices.Compact(b.Watcher.Sockets)
	config.GetAll(s, "badusers", config.Plain, &b.Watcher.BadUsers, config.List(config.Text))
	config.GetAll(s, "owners", config.Plain, &b.Watcher.Owners, config.List(account.ID))
	config.Get(s, "conf", &b.Conf, s.Path)
	if s.Has("policy") {
		b.Conf = ""
	} else if err := b.readRules(s); err != nil {
		s.Fail("conf", "%v", err)
	}
	b.Source = c.readSource(s, "blocklistd")
	c.modules = append(c.modules, b)
	if b.Watcher.Rules != nil {
		for _, name := range b.Watcher.Rules.Policies() {
			p := c.addPolicy(name)
			p.Ports, p.TrustTime = nil, 0
		}
	}
}

func (b *Blocklistd) readRules(s *config.Section) error {
	if b.Conf == "" {
		usual := []string{"/etc/blocklistd.conf", "/etc/blacklistd.conf"}
		i := slices.IndexFunc(usual, func(path string) bool { _, err := os.Stat(path); return err == nil })
		if i < 0 {
			return fmt.Errorf("there is no %s: name a file of rules, or set policy", usual[0])
		}
		b.Conf = usual[i]
	}
	text, err := s.ReadFile(b.Conf)
	if err != nil {
		return err
	}
	rules, warnings, err := blocklistd.ParseRules(text)
	if err != nil {
		return fmt.Errorf("%s, %w", b.Conf, err)
	}
	for _, warning := range warnings {
		s.Warn("%s, %s", b.Conf, warning)
	}
	b.Watcher.Rules = rules
	return nil
}

func (b *Blocklistd) tasks(_ *Config, p *process) ([]daemon.Task, error) {
	return []daemon.Task{daemon.Watch(b.Source, blocklistd.New(b.Watcher, p.Log.With("source", b.Name)))}, nil
}

func (b *Blocklistd) probes(c *Config) []Probe {
	return []Probe{{b.Name, func(context.Context) (string, error) {
		running := control.Running(c.Table)
		sockets, err := blocklistd.New(b.Watcher, slog.New(slog.DiscardHandler)).Check(running)
		state, judged := "can listen on ", "by the rules in "+b.Conf
		if running {
			state = "listening on "
		}
		if b.Conf == "" {
			judged = "by policy " + policies.Label(b.Policy)
		}
		return state + strings.Join(sockets, " and ") + "; reports are judged " + judged, err
	}}}
}

// flushPorts forgets all of blocklistd's counts and blocks.
func flushPorts(table *nftstate.Table) error {
	sets, err := table.Sets()
	for _, set := range sets {
		if set.PerPort() && err == nil {
			_, err = table.Remove(set, editor.Everything()...)
		}
	}
	return err
}
