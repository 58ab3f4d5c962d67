package modules

import (
	"slices"

	"autoban/internal/config"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/watchers/filter"
	"autoban/watchers/logfile"
)

// readNetbanLocal reads netban's [local]: an sshd log, a ladder with no parole, and a set of the user's.
func (c *Config) readNetbanLocal(s *config.Section) {
	p := c.netbanPolicy()
	var file string
	config.Get(s, "file", &file, s.Path)
	if file == "" {
		s.Fail("file", "name sshd's log, such as /var/log/auth.log")
	}
	config.Get(s, "limit", &p.MaxCount, config.Between(1, config.Unbounded))
	config.Get(s, "timeout", &p.JailTime, config.Time)
	if s.Has("timeout") {
		p.WatchTime, p.MaxJailTime = p.JailTime, max(p.MaxJailTime, p.JailTime)
	}
	if c.drafts[p].section == nil || !c.drafts[p].section.Has("parole") {
		p.NoParole = true
	}
	config.Get(s, "set-name", &c.Actions(p).Set4, config.UnlessEmpty(asUserSet))
	var db int
	config.Get(s, "db", &db, config.Between(0, config.Unbounded))
	if s.Has("db") && c.Redis == nil { // It stands for a [redis] section.
		c.joinFleet(localRedis(db))
	}
	follow := logfile.Config{Patterns: []string{file}, Filter: filter.Spec{Name: "sshd"}, WholeBacklog: true}
	c.modules = append(c.modules, Log{daemon.Source{Name: "local", Policy: p.Name}, follow})
}

// netbanPolicy is the default one, whose sets the commands mean unless told otherwise. If other sources
// use that, netban's measures must not become theirs, and it is one named local.
func (c *Config) netbanPolicy() *policies.Policy {
	const name = "local"
	if p, err := c.FindPolicy(name); err == nil {
		return p
	}
	if slices.ContainsFunc(c.Sources(), func(w Watched) bool { return w.Policy == "" }) {
		return c.addPolicy(name)
	}
	return c.Policies[0]
}
