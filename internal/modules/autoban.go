package modules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"autoban/internal/base/control"
	"autoban/internal/base/logging"
	"autoban/internal/config"
	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/internal/daemon"
	"autoban/internal/output/announce"
	"autoban/nftstate"
)

// This file has [autoban], [nftables] and [general], which every daemon goes by.

func (c *Config) readGeneral(s *config.Section) { config.Get(s, "debug", &c.Verbose, config.Bool) }

func (c *Config) readAutoban(s *config.Section) {
	config.Get(s, "enabled", &c.Enabled, config.Bool)
	config.Get(s, "dryrun", &c.DryRun, config.Bool)
	c.readWhitelist(s)
	c.readPeers(s)
	config.Get(s, "jail_containers", &c.JailContainers, config.Bool)
	config.Get(s, "logformat", &c.LogFormat, logging.ParseFormat)
	c.readStorage(s)
	config.Get(s, "alert_after", &c.alertAfter, config.Time)
	c.readPolicy(c.Policies[0], s)
}

// readStorage reads keys that are at home in [autoban] as well as in [nftables].
func (c *Config) readStorage(s *config.Section) {
	config.Get(s, "ipv6prefix", &c.IPv6Prefix, config.Between(32, 128))
	config.Get(s, "statefile", &c.StateFile, s.Path)
	if c.StateFile == "" {
		s.Fail("statefile", "give the name of a file")
	}
}

var tableName = regexp.MustCompile(`^[A-Za-z][\w.-]{0,63}$`)

func (c *Config) readNftables(s *config.Section) {
	config.Get(s, "table", &c.Table, func(name string) (string, error) {
		if !tableName.MatchString(name) {
			return "", fmt.Errorf("%q is not a table's name: write a letter, then letters, digits, - and _", name)
		}
		return name, nil
	})
	var hook, unused string
	config.Get(s, "hook", &hook, config.OneOf("prerouting", "input"))
	c.Input = hook == "input"
	c.readStorage(s)
	// AutoBan's keys: there is no nft program to name, and both families are served.
	config.Get(s, "cmd", &unused, config.Text)
	config.Get(s, "family", &unused, config.Text)
}

// basics is the module for the daemon's log, the kernel and the state file.
type basics struct{}

func (basics) tasks(c *Config, p *process) ([]daemon.Task, error) {
	a := c.announcer(p.Log, p.Judge.Spared)
	return []daemon.Task{{Name: "log", Wants: a.Outcomes(), Run: func(ctx context.Context, from daemon.Wiring) error {
		from.Feed.Each(ctx, a.Announce)
		return nil
	}}, releasesTask(c, p)}, nil
}

func (c *Config) announcer(log *slog.Logger, never *spared.List) *announce.Announcer {
	a := &announce.Announcer{Log: log, Spared: never, Verbose: c.Verbose, DryRun: c.DryRun, Lines: map[string]announce.Line{}}
	for _, p := range c.Policies {
		a.Lines[p.Name] = announce.Line{Template: c.Actions(p).Log, Level: c.Actions(p).LogLevel}
	}
	return a
}

func (basics) probes(c *Config) []Probe {
	return []Probe{
		{"kernel", func(ctx context.Context) (found string, err error) {
			err = c.WithTable(func(table *nftstate.Table) error {
				found, err = probeTables(ctx, c, table)
				return err
			})
			return found, err
		}},
		{"bans", func(context.Context) (string, error) { return probeBans(c) }},
		{"rules", func(context.Context) (string, error) { return probeRules(c) }},
		{"state file", func(context.Context) (string, error) { return cmp.Or(c.StateFile, "none is used"), probeStateFile(c) }},
	}
}

func probeTables(ctx context.Context, c *Config, table *nftstate.Table) (string, error) {
	if _, err := table.Stamps(); err != nil { // Another program may own the tables.
		return "", err
	}
	switch err := control.Health(c.DaemonTable(ctx)); {
	case err == nil:
		return "nftables can be used, and the daemon is running", nil
	case !errors.Is(err, control.ErrNotRunning):
		return "", err
	}
	installed, err := table.Installed()
	if installed {
		return "nftables can be used; the tables are in place, but the daemon is not running", err
	}
	return "nftables can be used; the daemon is not running", err
}

// probeBans looks for bans that cut this host off. They are no fault, since they may have been forced.
func probeBans(c *Config) (string, error) {
	var lost []spared.Essential
	err := c.Peek(func(r bans.Reader) (err error) {
		if _, err := r.Table.Sets(); err != nil {
			return err
		}
		lost, err = r.CutOff()
		return err
	})
	if errors.Is(err, nftstate.ErrMissing) {
		return "none are in the kernel yet", nil
	} else if err != nil {
		return "not examined, since the blacklist cannot be read", nil // The probe of the kernel says why.
	}
	var warnings []string
	for _, e := range lost {
		warnings = append(warnings, fmt.Sprintf("the blacklist holds %s: delete or whitelist it", e))
	}
	return warningsOr(warnings, "the blacklist cuts off no gateway, resolver or local network"), nil
}

// probeRules looks for traffic that a ban would not stop, and for rules that no command would lift.
func probeRules(c *Config) (string, error) {
	var jails []nftstate.Set
	var warnings []string
	for _, p := range c.Policies {
		jails = append(jails, nftstate.Set{Role: nftstate.Jail, Policy: p.Name})
		if p.NoDrop && len(c.Actions(p).Targets()) == 0 && !p.BansNobody && !p.AtProxy { // A jail's own probe tells of that.
			warnings = append(warnings, fmt.Sprintf("policy %s has drop = no and no enforcer, so its jail stops nobody", policies.Label(p.Name)))
		}
	}
	_ = c.WithTable(func(table *nftstate.Table) error { // The probe of the kernel says what is wrong.
		old, err := bans.OldTables(&c.Settings, table)
		for _, name := range old {
			warnings = append(warnings, fmt.Sprintf("table %s is left from an earlier configuration, and goes on dropping: run %s", name, name.Deletion()))
		}
		return err
	})
	gaps, err := bans.Gaps(&c.Settings, jails, netip.Addr{})
	if err != nil {
		warnings = append(warnings, "cannot "+err.Error())
	}
	return warningsOr(append(warnings, gaps...), "no way around them was found"), nil
}

func warningsOr(warnings []string, fine string) string {
	if len(warnings) == 0 {
		return fine
	}
	return "warning: " + strings.Join(warnings, "; warning: ")
}

func probeStateFile(c *Config) error {
	if c.StateFile == "" {
		return nil
	} else if f, err := os.Open(c.StateFile); err == nil {
		defer f.Close()
		if _, err := c.Ruleset().ReadSnapshot(f); err != nil {
			return fmt.Errorf("%s: %w: move it away, and write a new one with autoban save", c.StateFile, err)
		}
	}
	dir := filepath.Dir(c.StateFile)
	err := unix.Access(dir, unix.W_OK)
	for ; errors.Is(err, unix.ENOENT); err = unix.Access(dir, unix.W_OK) {
		dir = filepath.Dir(dir)
	}
	if err != nil {
		return fmt.Errorf("cannot write in %s (%w): mount a volume there, or set statefile", dir, err)
	}
	return nil
}
