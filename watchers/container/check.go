package container

import (
	"context"
	"fmt"

	"autoban/internal/base/engine"
	"autoban/watchers/filter"
)

// sampleSize is how many of each container's lines Check reads.
const sampleSize = 1000

// A Sample tells what the latest lines of the running containers hold.
type Sample struct {
	Names      []string
	Lines      int
	Recognised int    // lines that the filter knows as its program's, failures or not
	NoAddress  int    // lines that would count, but leave the client's address in doubt
	Hint       string // why it may know none
}

// Check reads the latest lines. It fails if a name fits no running container, or a log cannot be read.
func (w *Watcher) Check(ctx context.Context) (sample Sample, err error) {
	all, err := w.engine.List(ctx)
	if err != nil {
		return sample, fmt.Errorf("cannot reach the container engine: %w", err)
	}
	if err := w.absence(all); err != nil {
		return sample, err
	}
	var survey filter.Survey
	f, _ := filter.New(w.config.Filter) // New has tried this Spec.
	take := func(line engine.Line) {
		sample.Lines++
		survey.Add(line.Text)
		if f.Recognises(line.Text) {
			sample.Recognised++
		}
		if f.LacksAddress() {
			sample.NoAddress++
		}
	}
	for _, c := range all {
		if !c.Running || !w.selects(c) {
			continue
		}
		if err := w.readLatest(ctx, c.ID, take); err != nil {
			return sample, fmt.Errorf("container %s: %w", c.Name, err)
		}
		sample.Names = append(sample.Names, c.Name)
	}
	if sample.Recognised == 0 {
		sample.Hint = survey.Hint(w.config.Filter)
	}
	return sample, nil
}

func (w *Watcher) readLatest(ctx context.Context, id string, take func(engine.Line)) error {
	details, err := w.engine.Inspect(ctx, id)
	if err != nil {
		return err
	}
	log, err := w.open(ctx, details, engine.Query{ID: id, Tail: sampleSize})
	if err != nil {
		return err
	}
	return log.Read(take)
}
