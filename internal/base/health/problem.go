package health

import (
	"errors"
)

// TryAgain is the cure of a fault whose cause says what to mend.
const TryAgain = "Mend that. The daemon keeps trying, and autoban check tries it now."

// MakeRoom is the cure of a file beside the state file that cannot be written.
const MakeRoom = "Make room on that disk, or set statefile to a place that can be written."

// A Problem is an error that says what a part cannot do, why, and what to do about it.
type Problem struct {
	What  string // the log's message, and so a fixed text
	Cause error  // may be nil
	Cure  string // a whole sentence

	terse  bool // What is only for the log
	logged bool // by whoever has met it
}

func (p Problem) Error() string {
	switch {
	case p.Cause == nil:
		return p.What
	case p.terse:
		return p.Cause.Error()
	}
	return p.What + ": " + p.Cause.Error()
}

func (p Problem) Unwrap() error { return p.Cause }

// Because returns a Problem, or nil if there is no cause.
func Because(cause error, what, cure string) error {
	if cause == nil {
		return nil
	}
	return Problem{What: what, Cause: cause, Cure: cure}
}

// Terse is Because for a cause that speaks for itself. Only the log says what.
func Terse(cause error, what, cure string) error {
	if cause == nil {
		return nil
	}
	return Problem{What: what, Cause: cause, Cure: cure, terse: true}
}

// Logged is Terse for a cause that the caller has logged in its own way. One that is a Problem keeps its cure.
func Logged(cause error, cure string) error {
	if cause == nil {
		return nil
	}
	if inner, ok := errors.AsType[Problem](cause); ok && inner.Cure != "" {
		cure = inner.Cure
	}
	return Problem{What: "a part fails", Cause: cause, Cure: cure, terse: true, logged: true}
}

// gist tells one problem from another. It leaves out what differs at each try, such as a port or a temporary file.
func (p Problem) gist() string {
	var root error = p
	for errors.Unwrap(root) != nil {
		root = errors.Unwrap(root)
	}
	return p.What + ": " + root.Error()
}
