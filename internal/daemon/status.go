package daemon

import (
	"context"
	"os"
	"time"

	"autoban/internal/base/health"
	"autoban/nftstate"
)

// A Status is what the daemon knows of itself. Its JSON is part of autoban status --json.
type Status struct {
	PID     int       `json:"pid"`
	Since   time.Time `json:"since"`
	Idle    string    `json:"idle,omitempty"`  // why it decides nothing, if so
	Fault   string    `json:"fault,omitempty"` // why it is not healthy
	Sources []Part    `json:"sources"`
	Parts   []Part    `json:"parts"`

	Sizes map[string]int `json:"sizes,omitempty"` // by the name of the set
}

// A Part is the condition of one task.
type Part = health.Condition

// Status returns the condition of the daemon and of each task that has one.
func (d *Daemon) Status() Status {
	s := Status{PID: os.Getpid(), Since: d.Started, Sources: []Part{}, Parts: []Part{}}
	if idle := d.idle.Load(); idle != nil {
		s.Idle = *idle
		return s
	} else if !d.Config().Enabled {
		s.Idle = disabled
	}
	jobs := d.running()
	for _, part := range d.Board.Conditions() {
		j := jobs[part.Name]
		if j != nil && j.Sink != nil {
			part.Heard = j.Sink.Figures().Heard
		}
		switch {
		case part.Hidden:
		case j != nil && j.Sink != nil && j.Wants == nil:
			s.Sources = append(s.Sources, part)
		case !part.Up || part.Detail != "" || j != nil && part.Known: // A healthy host's status stays short.
			s.Parts = append(s.Parts, part)
		}
	}
	return s
}

// AskStatus is the request for the Status. It carries whether to check the daemon's health and count the sets too.
const AskStatus = "status"

func (d *Daemon) answerStatus(thorough bool) (Status, error) {
	if thorough {
		d.Board.Refresh()
	}
	s := d.Status()
	d.mu.Lock()
	j := d.Judge
	d.mu.Unlock()
	if !thorough || j == nil || d.idle.Load() != nil {
		return s, nil
	}
	if err := d.Health(context.Background()); err != nil {
		s.Fault = err.Error()
	}
	s.Sizes = map[string]int{}
	_ = d.Config().WithTable(func(table *nftstate.Table) error { // While the tables are gone, Fault says so.
		sets, err := table.Sets()
		for _, set := range sets {
			s.Sizes[set.String()] = j.Census.Size(set)
		}
		return err
	})
	return s, nil
}
