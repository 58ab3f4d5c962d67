package daemon

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"autoban/internal/base/wake"
	"autoban/internal/config"
	"autoban/internal/core/judge"
	"autoban/watchers"
)

// A Task is one long-lived part, as planned. Planning opens nothing, since a reload may yet be refused.
type Task struct {
	Name   string
	Source *Source         // if it reports events
	Wants  []judge.Outcome // if it consumes verdicts
	Acts   bool            // on the world outside, and so is left out of a dry run
	// A task runs on through a reload that gives it the same digest. One with none starts afresh.
	Digest config.Digest
	// Run returns soon after the context ends. If it fails before that, it is run again later.
	Run func(context.Context, Wiring) error
}

// Unchanging is the digest of a task that runs on through every reload.
var Unchanging = config.Digest{1}

// A Source is what every section that names a watcher has.
type Source struct {
	Name   string // in logs, comments and metrics, such as "ami" or "log.ssh"
	Policy string
	Digest config.Digest
}

// The Wiring of a task passes to its successor of the same name, so that a reload loses no verdict.
type Wiring struct {
	Sink *judge.Sink
	Feed *judge.Feed
	// Report gives the task a line in autoban status: a few words on what it has done, or what is wrong.
	Report func(detail string, fault error)
}

// Watch returns the task that runs a watcher.
func Watch(source Source, w watchers.Watcher) Task {
	return Task{Name: source.Name, Source: &source, Digest: source.Digest, Run: func(ctx context.Context, to Wiring) error {
		return w.Run(ctx, to.Sink)
	}}
}

// Tasks returns the wiring of each running task, by its name.
func (d *Daemon) Tasks() map[string]Wiring {
	tasks := map[string]Wiring{}
	for name, j := range d.running() {
		tasks[name] = j.Wiring
	}
	return tasks
}

// A job is a task that is running.
type job struct {
	Task
	Wiring
	stop     context.CancelFunc
	done     chan struct{}
	reported atomic.Pointer[Part]
	changed  *wake.Broadcast
}

const (
	retryTime = 10 * time.Second
	// stopTime is how long jobs get to finish, so that twice this fits a container's ten seconds.
	stopTime = 3 * time.Second
	// settleTime is how long the daemon waits for sources before it says that it runs.
	settleTime = 2500 * time.Millisecond
)

// apply makes the running jobs those of tasks.
func (d *Daemon) apply(tasks []Task) {
	old, next := d.running(), map[string]*job{}
	var fresh []*job
	for _, t := range tasks {
		j, before := &job{Task: t, done: make(chan struct{}), changed: &d.changed}, old[t.Name]
		if before != nil && t.Digest == before.Digest && t.Digest != (config.Digest{}) {
			next[t.Name] = before
			delete(old, t.Name)
			continue
		} else if before != nil {
			j.Sink = before.Sink
			if slices.Equal(t.Wants, before.Wants) {
				j.Feed = before.Feed
			}
		}
		if j.Feed == nil && t.Wants != nil {
			j.Feed = d.Judge.Subscribe(t.Wants...)
		}
		if j.Sink == nil && t.Source != nil {
			j.Sink = d.Judge.Sink(t.Source.Name)
			j.Sink.Changed = d.changed.Send
		}
		j.Report = j.report
		next[t.Name], fresh = j, append(fresh, j)
	}
	d.stop(slices.Collect(maps.Values(old)))()
	for name, j := range old {
		if j.Feed != nil && (next[name] == nil || next[name].Feed != j.Feed) {
			d.Judge.Unsubscribe(j.Feed)
		}
	}
	d.Config().pruneBookmarks(next)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.jobs = next
	d.changed.Send()
	for _, j := range fresh {
		d.start(j)
	}
}

func (d *Daemon) running() map[string]*job {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.jobs)
}

func (d *Daemon) start(j *job) {
	var ctx context.Context
	ctx, j.stop = context.WithCancel(context.Background())
	if j.Source != nil {
		j.Sink.Begin(j.Source.Policy)
	}
	go func() {
		defer close(j.done)
		for said := ""; ; {
			err := j.Run(ctx, j.Wiring)
			if err == nil || ctx.Err() != nil {
				j.forget() // It has done its work.
				return
			} else if j.Sink != nil {
				watchers.SetDown(j.Sink, err)
			}
			j.report("", err)
			if err.Error() != said {
				said = err.Error()
				d.Log.Error("a part cannot run, and will be tried again", "part", j.Name, "error", err)
			}
			select {
			case <-time.After(retryTime):
				j.forget() // If it fails again, it does so at once.
			case <-ctx.Done():
				return
			}
		}
	}()
}

// stop tells jobs to end, and returns a function that waits for them.
func (d *Daemon) stop(jobs []*job) (wait func()) {
	deadline := time.Now().Add(stopTime)
	for _, j := range jobs {
		j.stop()
	}
	return func() {
		for _, j := range jobs {
			select {
			case <-j.done:
			case <-time.After(max(time.Until(deadline), time.Millisecond)):
				d.Log.Warn("a part is slow to stop, and is left behind", "part", j.Name)
			}
		}
	}
}

// stopAll stops the sources, and then, once their last events are decided, the consumers.
func (d *Daemon) stopAll() (wait func()) {
	var sources, consumers []*job
	for _, j := range d.running() {
		if j.Feed == nil {
			sources = append(sources, j)
		} else {
			consumers = append(consumers, j)
		}
	}
	d.stop(sources)()
	for _, j := range sources {
		if j.Sink != nil {
			j.Sink.Flush()
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTime)
	defer cancel()
	_ = d.Judge.Sync(ctx) // The judge empties its queue in any case.
	return d.stop(consumers)
}

// awaitSources waits until each source has said whether it is up, and returns their names.
func (d *Daemon) awaitSources() string {
	ctx, cancel := context.WithTimeout(context.Background(), settleTime)
	defer cancel()
	var names []string
	for name, j := range d.running() {
		if j.Sink != nil {
			names = append(names, name)
			select {
			case <-j.Sink.Settled():
			case <-ctx.Done():
			}
		}
	}
	slices.Sort(names)
	return strings.Join(names, ",")
}
