package daemon

import (
	"context"
	"log/slog"

	"autoban/internal/config"
	"autoban/watchers/ami"
)

func amiTasks(d *daemon, c *config.Config) (tasks []task, _ error) {
	for _, server := range c.AMIs {
		tasks = append(tasks, watch(server.Source, ami.New(server.Client, d.log.With("source", server.Name))))
	}
	return tasks, nil
}

func amiProbes(c *config.Config) (probes []Probe) {
	for _, server := range c.AMIs {
		probes = append(probes, Probe{server.Name + " " + server.Client.Address, func(ctx context.Context) (string, error) {
			found := "logged in, and security events come"
			if p, err := c.FindPolicy(server.Policy); err == nil && p.TrustTime == 0 {
				found += "; advice: set trusttime = 1d, or one phone with an old password can get its whole office jailed"
			}
			return found, ami.New(server.Client, slog.New(slog.DiscardHandler)).Check(ctx)
		}})
	}
	return probes
}
