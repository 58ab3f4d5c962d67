package modules

import (
	"cmp"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"autoban/internal/config"
	"autoban/internal/core/judge"
	"autoban/internal/daemon"
	"autoban/internal/input/asteriskconf"
	"autoban/watchers"
	"autoban/watchers/filter"
)

// This file keeps Asterisk's log from counting what its AMI has counted.

// readLogSource is readSource for a section with a filter. It reads the key asmanager.
func (c *Config) readLogSource(s *config.Section, kind string, spec filter.Spec) daemon.Source {
	source := c.readSource(s, kind)
	var key string
	config.Get(s, "asmanager", &key, config.Filled)
	if name, _, _ := strings.Cut(spec.Name, ":"); !strings.EqualFold(name, "asterisk") {
		if key != "" {
			s.Warn("asmanager has no effect without filter = asterisk")
		}
		return source
	}
	name := "ami." + key
	on, err := config.Bool(key)
	switch {
	case key == "":
		name = c.localAMI(source.Policy)
	case err == nil && !on:
		name = ""
	case err == nil:
		name = "ami"
	}
	if name != "" && !slices.ContainsFunc(All[AMI](c), func(a AMI) bool { return a.Name == name }) {
		s.Warn("asmanager names no section that is enabled, so this log counts every attempt")
		return source
	}
	c.amiOfLog[source.Name] = name
	return source
}

// localAMI names the one AMI on this host, if it counts what a log does and under the same policy.
func (c *Config) localAMI(policy string) string {
	local := slices.DeleteFunc(All[AMI](c), func(a AMI) bool { return !c.isLocal(a) })
	if len(local) != 1 || local[0].Policy != policy || len(local[0].Client.Events) > 0 {
		return ""
	}
	return local[0].Name
}

// isLocal goes by manager.conf and not by the interfaces, which have no addresses yet when the daemon starts.
func (c *Config) isLocal(a AMI) bool {
	host, _, _ := net.SplitHostPort(a.Client.Address)
	addr, _ := netip.ParseAddr(host)
	if addr.IsLoopback() || strings.EqualFold(host, "localhost") {
		return true
	}
	conf, _ := asteriskconf.ReadManager(os.DirFS("/"), asteriskconf.DefaultDir) // Without it, that is loopback.
	own, err := conf.Address()
	return err == nil && own.Addr() == addr
}

// amiThatRepeats names a log's AMI, unless its user has an eventfilter that may hide failures.
func (c *Config) amiThatRepeats(log daemon.Source) string {
	for _, a := range All[AMI](c) {
		if a.Name != c.amiOfLog[log.Name] {
			continue
		}
		conf, _ := asteriskconf.ReadManager(os.DirFS("/"), cmp.Or(c.PeerDir, asteriskconf.DefaultDir)) // It may be on another host.
		if user := conf.User(a.Client.Username); user == nil || !asteriskconf.Filters(user, asteriskconf.Security) {
			return a.Name
		}
	}
	return ""
}

// onAMI returns the field of that name for a source's filter.
func (c *Config) onAMI(source daemon.Source, p *process) func(time.Time) bool {
	name := c.amiThatRepeats(source)
	if name == "" {
		return nil
	}
	return func(at time.Time) bool { return p.connections.covers(name, at) }
}

// watchLog is daemon.Watch for a source whose filter has onAMI.
func (c *Config) watchLog(source daemon.Source, settings any, w watchers.Watcher) []daemon.Task {
	return []daemon.Task{daemon.Watch(source, []any{settings, c.amiThatRepeats(source)}, w)}
}

// connections remembers when each AMI was last heard without a break.
type connections struct {
	mu    sync.Mutex
	spans map[string]span
}

// A span that has not ended has no until.
type span struct{ since, until time.Time }

func (c *connections) set(name string, up bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.spans == nil {
		c.spans = map[string]span{}
	}
	s, known := c.spans[name]
	now := time.Now().Truncate(time.Second) // Logs give whole seconds.
	switch {
	case up:
		c.spans[name] = span{since: now}
	case known && s.until.IsZero():
		c.spans[name] = span{s.since, now}
	}
}

func (c *connections) covers(name string, at time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, known := c.spans[name]
	return known && !at.Before(s.since) && (s.until.IsZero() || at.Before(s.until))
}

// An amiSink also tells the connections whether its AMI is heard.
type amiSink struct {
	*judge.Sink
	name        string
	connections *connections
}

func (s amiSink) SetUp(up bool) {
	s.connections.set(s.name, up)
	s.Sink.SetUp(up)
}
