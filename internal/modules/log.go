package modules

import (
	"cmp"
	"context"
	"strings"

	"autoban/internal/base/plural"
	"autoban/internal/config"
	"autoban/internal/daemon"
	"autoban/watchers/fail2ban"
	"autoban/watchers/logfile"
)

// A Log is a [log.NAME] section that names files.
type Log struct {
	daemon.Source
	Follow logfile.Config
}

func (c *Config) readLog(s *config.Section) {
	if s.Has("container") {
		c.readContainers(s)
		return
	}
	follow := logfile.Config{WholeBacklog: true}
	config.GetAll(s, "file", config.Plain, &follow.Patterns, func(text string) ([]string, error) { return parseGlobs(s, text) })
	if !s.Has("file") {
		s.Fail("file", "name the log, such as /var/log/auth.log, or set container")
	}
	if s.Has("socket") {
		s.Warn("socket has no effect without container")
	}
	follow.Filter = c.readFilter(s, fail2ban.File)
	config.Get(s, "poll", &follow.Poll, config.TimeOrZero)
	c.modules = append(c.modules, Log{c.readLogSource(s, "log", follow.Filter), follow})
}

// parseGlobs parses paths or globs. Only commas set them apart, since a path may hold spaces.
func parseGlobs(s *config.Section, text string) (patterns []string, err error) {
	for name := range strings.SplitSeq(text, ",") {
		pattern, err := s.Path(strings.TrimSpace(name))
		if err == nil {
			err = logfile.CheckPattern(pattern)
		}
		if err != nil {
			return nil, err
		}
		patterns = append(patterns, pattern)
	}
	return patterns, nil
}

// Watches describes the source.
func (l Log) Watches() Watched {
	return Watched{Source: l.Source, Filter: &l.Follow.Filter, Files: l.Follow.Patterns}
}

func (l Log) tasks(c *Config, p *process) ([]daemon.Task, error) {
	return c.followFiles(l.Source, l.Follow, p)
}

func (l Log) probes(*Config) []Probe {
	return []Probe{{l.Name + " " + strings.Join(l.Follow.Patterns, ", "), func(context.Context) (string, error) { return probeLog(l.Follow) }}}
}

func probeLog(follow logfile.Config) (string, error) {
	w, err := logfile.New(follow)
	if err != nil {
		return "", err
	}
	sample, err := w.Check()
	if err != nil || sample.Lines == 0 {
		return "readable, and empty so far", err
	}
	found, err := recognition(follow.Filter, sample.Recognised, sample.NoAddress, sample.Lines, cmp.Or(sample.Hint, "check that the program logs here"))
	return plural.Count(sample.Files, "file") + "; " + found, err
}
