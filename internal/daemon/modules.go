package daemon

import (
	"context"

	"autoban/internal/config"
)

// A module is the daemon's side of one kind of section. Each has a file here.
type module struct {
	tasks  func(*daemon, *config.Config) ([]task, error)
	probes func(*config.Config) []Probe
	acts   bool // on the world outside, and so is left out of a dry run
}

var modules = []module{
	{tasks: announcerTasks, probes: kernelProbes},
	{tasks: sparedTasks, probes: sparedProbes},
	{tasks: amiTasks, probes: amiProbes},
	{tasks: logTasks, probes: logProbes},
	{tasks: blocklistdTasks, probes: blocklistdProbes},
	{tasks: actionTasks, probes: actionProbes, acts: true},
	{tasks: fleetTasks, probes: fleetProbes, acts: true},
	{tasks: asbanTasks, probes: asbanProbes, acts: true},
	{tasks: metricsTasks, probes: metricsProbes},
}

func (d *daemon) plan(c *config.Config) (tasks []task, err error) {
	for _, m := range modules {
		if c.Enabled && (!m.acts || !c.DryRun) {
			more, err := m.tasks(d, c)
			if err != nil {
				return nil, err
			}
			tasks = append(tasks, more...)
		}
	}
	return tasks, nil
}

// A Probe tries one thing that the configuration names, and changes nothing. It returns a few words on
// what it found, or an error that says what to do.
type Probe struct {
	Name string
	Try  func(context.Context) (found string, err error)
}

// Probes lists what autoban check tries.
func Probes(c *config.Config) (probes []Probe) {
	for _, m := range modules {
		probes = append(probes, m.probes(c)...)
	}
	return probes
}
