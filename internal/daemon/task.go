package daemon

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"autoban/internal/config"
	"autoban/internal/judge"
	"autoban/watchers"
)

// A task is one long-lived part, as planned. Planning opens nothing, since a reload may yet be refused.
type task struct {
	name   string
	source *config.Source  // if it reports events
	wants  []judge.Outcome // if it consumes verdicts
	// A task runs on through a reload that gives it the same digest. One with none starts afresh.
	digest config.Digest
	// run returns soon after the context ends. If it fails before that, it is run again later.
	run func(context.Context, wiring) error
}

// The wiring of a task passes to its successor of the same name, so that a reload loses no verdict.
type wiring struct {
	sink *judge.Sink
	feed *judge.Feed
}

func watch(source config.Source, w watchers.Watcher) task {
	return task{name: source.Name, source: &source, digest: source.Digest, run: func(ctx context.Context, to wiring) error {
		return w.Run(ctx, to.sink)
	}}
}

// A job is a task that is running.
type job struct {
	task
	wiring
	stop context.CancelFunc
	done chan struct{}
}

const (
	retryTime = 10 * time.Second
	// stopTime is how long jobs get to finish, so that twice this fits a container's ten seconds.
	stopTime = 3 * time.Second
	// settleTime is how long the daemon waits for sources before it says that it runs.
	settleTime = 2500 * time.Millisecond
)

// apply makes the running jobs those of tasks.
func (d *daemon) apply(tasks []task) {
	old, next := d.running(), map[string]*job{}
	var fresh []*job
	for _, t := range tasks {
		j, before := &job{task: t, done: make(chan struct{})}, old[t.name]
		if before != nil && t.digest == before.digest && t.digest != (config.Digest{}) {
			next[t.name] = before
			delete(old, t.name)
			continue
		} else if before != nil {
			j.sink = before.sink
			if slices.Equal(t.wants, before.wants) {
				j.feed = before.feed
			}
		}
		if j.feed == nil && t.wants != nil {
			j.feed = d.judge.Subscribe(t.wants...)
		}
		if j.sink == nil && t.source != nil {
			j.sink = d.judge.Sink(t.source.Name)
		}
		next[t.name], fresh = j, append(fresh, j)
	}
	d.stop(slices.Collect(maps.Values(old)))()
	for name, j := range old {
		if j.feed != nil && (next[name] == nil || next[name].feed != j.feed) {
			d.judge.Unsubscribe(j.feed)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.jobs = next
	for _, j := range fresh {
		d.start(j)
	}
}

func (d *daemon) running() map[string]*job {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.jobs)
}

func (d *daemon) start(j *job) {
	var ctx context.Context
	ctx, j.stop = context.WithCancel(context.Background())
	if j.source != nil {
		j.sink.Begin(j.source.Policy)
	}
	go func() {
		defer close(j.done)
		for said := ""; ; {
			err := j.run(ctx, j.wiring)
			if err == nil || ctx.Err() != nil {
				return
			} else if j.sink != nil {
				j.sink.SetUp(false)
			}
			if err.Error() != said {
				said = err.Error()
				d.log.Error("a part cannot run, and will be tried again", "part", j.name, "error", err)
			}
			select {
			case <-time.After(retryTime):
			case <-ctx.Done():
				return
			}
		}
	}()
}

// stop tells jobs to end, and returns a function that waits for them.
func (d *daemon) stop(jobs []*job) (wait func()) {
	deadline := time.Now().Add(stopTime)
	for _, j := range jobs {
		j.stop()
	}
	return func() {
		for _, j := range jobs {
			select {
			case <-j.done:
			case <-time.After(max(time.Until(deadline), time.Millisecond)):
				d.log.Warn("a part is slow to stop, and is left behind", "part", j.name)
			}
		}
	}
}

// stopAll stops the sources, and then, once their last events are decided, the consumers.
func (d *daemon) stopAll() (wait func()) {
	var sources, consumers []*job
	for _, j := range d.running() {
		if j.feed == nil {
			sources = append(sources, j)
		} else {
			consumers = append(consumers, j)
		}
	}
	d.stop(sources)()
	for _, j := range sources {
		if j.sink != nil {
			j.sink.Flush()
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTime)
	defer cancel()
	_ = d.judge.Sync(ctx) // The judge empties its queue in any case.
	return d.stop(consumers)
}

// awaitSources waits until each source has said whether it is up, and returns their names.
func (d *daemon) awaitSources() string {
	ctx, cancel := context.WithTimeout(context.Background(), settleTime)
	defer cancel()
	var names []string
	for name, j := range d.running() {
		if j.sink != nil {
			names = append(names, name)
			select {
			case <-j.sink.Settled():
			case <-ctx.Done():
			}
		}
	}
	slices.Sort(names)
	return strings.Join(names, ",")
}
