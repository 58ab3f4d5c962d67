package daemon

import (
	"cmp"
	"context"
	"os"
	"slices"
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
	for name, j := range d.running() {
		part, known := j.condition()
		part.Name = name
		if j.Sink != nil && j.Wants == nil {
			s.Sources = append(s.Sources, part)
		} else if known {
			s.Parts = append(s.Parts, part)
		}
	}
	for _, part := range d.Board.Conditions() {
		if !part.Up || part.Detail != "" { // A healthy host's status stays short.
			s.Parts = append(s.Parts, part)
		}
	}
	for _, parts := range [][]Part{s.Sources, s.Parts} {
		slices.SortFunc(parts, func(a, b Part) int { return cmp.Compare(a.Name, b.Name) })
	}
	return s
}

// StatusChanged returns a channel that is closed once a source or a part has next come, gone, failed or recovered.
func (d *Daemon) StatusChanged() <-chan struct{} { return d.Board.Changed() }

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

func (j *job) condition() (part Part, known bool) {
	if j.Sink != nil {
		f := j.Sink.Figures()
		return Part{Up: f.Up, Since: f.Since, Detail: f.Fault, Heard: f.Heard}, true
	} else if reported := j.reported.Load(); reported != nil {
		return *reported, true
	}
	return part, false
}

// report is the job's Wiring.Report.
func (j *job) report(detail string, fault error) {
	part := Part{Up: fault == nil, Since: time.Now(), Detail: detail}
	if fault != nil {
		part.Detail = fault.Error()
	}
	before := j.reported.Load()
	same := before != nil && before.Up == part.Up
	if same {
		part.Since = before.Since
	}
	j.reported.Store(&part)
	if !same {
		j.board.Notify()
	}
}

// forget takes back what the job has reported.
func (j *job) forget() {
	j.reported.Store(nil)
	j.board.Notify()
}
