// Package health gives each part of the daemon one value for its health. Setting it logs the change, and feeds
// autoban status, the alerts and the metrics.
//
// A part finds the daemon's Board through its logger, which every part has. With any other logger, as in a command,
// it only logs.
package health

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"
)

// A Problem is an error that says what a part cannot do, why, and what to do about it.
type Problem struct {
	What  string // the log's message, and so a fixed text
	Cause error  // may be nil
	Cure  string // a whole sentence
}

func (p Problem) Error() string {
	if p.Cause == nil {
		return p.What
	}
	return p.What + ": " + p.Cause.Error()
}

func (p Problem) Unwrap() error { return p.Cause }

// Because returns a Problem, or nil if there is no cause.
func Because(cause error, what, cure string) error {
	if cause == nil {
		return nil
	}
	return Problem{what, cause, cure}
}

// A Condition is a part's health at one time. Its JSON is part of autoban status --json.
type Condition struct {
	Name   string    `json:"name"`
	Up     bool      `json:"up"`
	Since  time.Time `json:"since"`            // it has been up, or down
	Detail string    `json:"detail,omitempty"` // what is wrong, or else what it has done
	Cure   string    `json:"cure,omitempty"`
	Heard  time.Time `json:"heard,omitzero"` // a source's last event
}

// A Part is the health of one thing that can fail. It starts out well, and is safe for concurrent use.
type Part struct {
	board *Board
	log   *slog.Logger

	mu        sync.Mutex // guards the rest
	condition Condition
	what      string      // of the problem that was last logged
	healing   *time.Timer // ends a problem that is only an event
	check     func() error
}

// New lists a part until Close, in the place of any with the same name.
func New(log *slog.Logger, name string) *Part {
	p := &Part{board: boardOf(log), log: log, condition: Condition{Name: name, Up: true, Since: time.Now()}}
	p.board.add(p)
	return p
}

// Close takes the part off the board.
func (p *Part) Close() { p.board.remove(p) }

// Set says what is wrong with the part, or with nil that nothing is. The fault should be a Problem.
func (p *Part) Set(fault error) { p.Report("", fault) }

// Report is Set, with a few words for autoban status on what a part that is well has done.
func (p *Part) Report(detail string, fault error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reportLocked(detail, fault)
}

// SetFor is Set for something that has happened, such as a loss. The part is well again once it has not for some time.
func (p *Part) SetFor(length time.Duration, fault error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reportLocked("", fault)
	var healing *time.Timer
	healing = time.AfterFunc(length, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.healing == healing {
			p.reportLocked("", nil)
		}
	})
	p.healing = healing
}

// Poll is for a condition that nothing tells of. It sets the part by check, now, at an interval and whenever
// the board is refreshed, until the context ends.
func (p *Part) Poll(ctx context.Context, interval time.Duration, check func() error) {
	p.OnRefresh(check)
	for ctx.Err() == nil {
		p.Set(check())
		select {
		case <-time.After(interval):
		case <-ctx.Done():
		}
	}
}

// OnRefresh has the part set by check whenever the board is refreshed. Several calls of check may run at once.
func (p *Part) OnRefresh(check func() error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.check = check
}

// Condition returns the part's.
func (p *Part) Condition() Condition {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.condition
}

func (p *Part) reportLocked(detail string, fault error) {
	if p.healing != nil {
		p.healing.Stop()
		p.healing = nil
	}
	problem, isProblem := errors.AsType[Problem](fault)
	if fault != nil && !isProblem {
		problem = Problem{What: "a part fails", Cause: fault}
	}
	c, up := &p.condition, fault == nil
	c.Detail, c.Cure = detail, ""
	if !up {
		c.Detail = fault.Error()
		c.Cure = cmp.Or(problem.Cure, "Mend that. The daemon keeps trying, and autoban check tries it now.")
	}
	if problem.What != p.what {
		p.what = problem.What
		p.logLocked(problem)
	}
	if up != c.Up {
		c.Up = up
		c.Since = time.Now()
		p.board.changed.Send()
	}
}

func (p *Part) logLocked(problem Problem) {
	switch {
	case problem.What == "":
		p.log.Info("a part is well again", "part", p.condition.Name)
	case problem.Cause == nil:
		p.log.Warn(problem.What, "part", p.condition.Name)
	default:
		p.log.Warn(problem.What, "part", p.condition.Name, "error", problem.Cause)
	}
}
