package modules

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"autoban/internal/base/health"
	"autoban/internal/config"
	"autoban/internal/daemon"
	"autoban/watchers/container"
	"autoban/watchers/fail2ban"
)

// A Containers is a [log.NAME] section that names containers.
type Containers struct {
	daemon.Source
	Follow container.Config
}

func (c *Config) readContainers(s *config.Section) {
	var follow container.Config
	config.GetAll(s, "container", config.Plain, &follow.Names, config.List(func(name string) (string, error) {
		return name, container.CheckName(name)
	}))
	config.Get(s, "socket", &follow.Socket, func(text string) (string, error) {
		path := strings.TrimPrefix(text, "unix://")
		if strings.Contains(path, "://") {
			return "", fmt.Errorf("%q is not the path of a unix socket, such as /run/docker.sock", text)
		}
		return s.Path(path)
	})
	for _, key := range []string{"file", "poll"} {
		if s.Has(key) {
			s.Fail(key, "a section follows either files or containers: give each its own")
		}
	}
	follow.Filter = c.readFilter(s, fail2ban.File)
	c.modules = append(c.modules, Containers{c.readLogSource(s, "log", follow.Filter), follow})
}

// Watches describes the source.
func (l Containers) Watches() Watched {
	return Watched{Source: l.Source, Filter: &l.Follow.Filter, Containers: l.Follow.Names}
}

func (l Containers) tasks(c *Config, p *process) ([]daemon.Task, error) {
	follow := l.Follow
	follow.Bookmark, _ = c.backlogOf(l.Source)
	settings := follow
	settings.Filter = uncompiled(follow.Filter)

	follow.Filter.OnAMI = c.onAMI(l.Source, p)
	follow.Log = health.Within(p.Log, l.Name).With("source", l.Name)
	w, err := container.New(follow)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", l.Name, err)
	}
	return c.watchLog(l.Source, settings, w), nil
}

func (l Containers) probes(*Config) []Probe {
	return []Probe{{l.Name + " " + strings.Join(l.Follow.Names, ", "), l.probe}}
}

func (l Containers) probe(ctx context.Context) (string, error) {
	w, err := container.New(l.Follow)
	if err != nil {
		return "", err
	}
	sample, err := w.Check(ctx)
	if err != nil {
		return "", err
	}
	running := "running as " + strings.Join(sample.Names, ", ")
	if sample.Lines == 0 {
		return running + ", and silent so far", nil
	}
	hint := cmp.Or(sample.Hint, "check that the program logs to its standard output or error")
	found, err := recognition(l.Follow.Filter, sample.Recognised, sample.NoAddress, sample.Lines, hint)
	return running + "; " + found, err
}
