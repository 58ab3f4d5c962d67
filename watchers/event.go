// Package watchers defines what every source of failed logins reports, and where it reports to.
// Each source is a subpackage.
// This package owns only the types Event and Sink. The watchers produce events, and the daemon's judge and the scan
// command consume them.
package watchers

import (
	"context"
	"net/netip"
	"time"
)

// Kind says what a client did.
type Kind uint8

// The kinds of event.
const (
	Failure Kind = iota // a failed login
	Abuse               // bad enough to be jailed at once
	Success             // a successful login
)

func (k Kind) String() string {
	return [...]string{"failure", "abuse", "success"}[k]
}

// A Part says how an event stands to the others of its attempt, for a server that raises several.
type Part uint8

// The parts.
const (
	Whole        Part = iota // the event stands by itself
	Retry                    // a failure that the client's software may have repeated by itself
	Opening                  // a failure before any password, which may yet be the first step of a login
	Answer                   // the wrong password after an Opening: the two are one failure
	Cancellation             // a success that takes back the failure of its attempt
)

func (p Part) String() string {
	return [...]string{"", "retry", "opening", "answer", "cancellation"}[p]
}

// RetriesPerFailure is how many retries count as one failure. A guesser can imitate them, so none is free.
const RetriesPerFailure = 4

// An Event is one thing that a client did, Count times in a row.
type Event struct {
	Addr  netip.Addr
	Kind  Kind
	Part  Part
	Count int // 0 stands for 1

	// Attempt is the same in an Opening and its Answer, and in a failure and its Cancellation.
	// Cancels is the Account of the failure that a Cancellation takes back.
	Attempt uint64
	Cancels string

	// Source names the watcher, such as "ami" or "log.ssh", and Policy the policy that judges the
	// event. The Sink fills in either when it is empty.
	Source, Policy string

	// Reason is a word of the watcher's own, such as "InvalidPassword". It ends up in the kernel's
	// ruleset, so it is never text that the client chose.
	Reason string

	// Account and Fields hold text that the client may have chosen.
	Account string
	Fields  map[string]string

	// Unknown says that the server has no such account. Its name is empty if the server does not tell it.
	// Repeated marks a failure that may be a device trying the same wrong password again, a while after the last time.
	// Passwordless marks a success that no guess can have led to, such as one by a key.
	Unknown, Repeated, Passwordless bool

	// Evidence is the log line that the event comes from, or the like, if the sink WantsEvidence. It may hold
	// anything, and is valid only until Offer or Put returns.
	Evidence []byte

	// Time is when an event from a backlog or a recording happened. It is zero for a live event,
	// so that a log's clock or time zone cannot make a live attack look old. Only a fail2ban jail dates late lines.
	Time time.Time
	// Stamp is the time that the line of a live event bears, if any. No sentence goes by it.
	Stamp time.Time

	// Rule, if there is one, judges the event in place of the policy's ladder.
	Rule *Rule
}

// A Rule blocks a source from one port, and never for longer each time. A success resets its count.
type Rule struct {
	Protocol uint8 // the IP protocol number
	Port     uint16
	MaxCount int           // 0 for never
	Duration time.Duration // of a count and of a block; 0 for ever
}

// A Sink takes one watcher's events. It is safe for concurrent use.
type Sink interface {
	// Offer queues an event without ever waiting. If the queue is full, the event is counted as lost.
	Offer(Event)
	// Put queues an event, waiting for room. It is for input that can wait, such as a file.
	Put(context.Context, Event) error
	// Sync returns once all events queued so far have been decided and committed.
	Sync(context.Context) error
	// Skipped counts a piece of input that was unusable. The cause is a fixed word, such as "too_long".
	Skipped(cause string)
	// SetUp says whether the watcher can hear its source at present.
	SetUp(bool)
}

// SetDown is SetUp(false), and also gives the cause to a sink that takes one.
func SetDown(sink Sink, cause error) {
	if s, ok := sink.(interface{ SetFault(error) }); ok {
		s.SetFault(cause)
	}
	sink.SetUp(false)
}

// MaxEvidence is how many bytes of an event's Evidence are kept.
const MaxEvidence = 512

// WantsEvidence reports whether a sink has a use for Event.Evidence.
func WantsEvidence(sink Sink) bool {
	s, ok := sink.(interface{ WantsEvidence() bool })
	return ok && s.WantsEvidence()
}

// A Watcher reports to a Sink until the context ends. It rides out faults of its source by itself,
// and returns an error only if it can never work.
type Watcher interface {
	Run(context.Context, Sink) error
}
