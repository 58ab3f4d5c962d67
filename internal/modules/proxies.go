package modules

import (
	"context"

	"autoban/internal/core/judge"
	"autoban/internal/daemon"
	"autoban/internal/output/proxied"
)

// proxies is the module that tells of logs that show a proxy.
type proxies struct{}

// Its task has no settings, so a reload withdraws the problem until it shows again.
func (proxies) tasks(_ *Config, p *process) ([]daemon.Task, error) {
	return []daemon.Task{{Name: "proxies", Wants: []judge.Outcome{judge.Spared}, Run: func(ctx context.Context, from daemon.Wiring) error {
		d := proxied.New(p.Log, p.Judge.Spared)
		defer d.Close()
		from.Feed.Each(ctx, d.Take)
		return nil
	}}}, nil
}

func (proxies) probes(*Config) []Probe { return nil }
