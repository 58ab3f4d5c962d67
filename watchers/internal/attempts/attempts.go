// Package attempts turns Asterisk's security events into attempts to log in. One guess can raise four events, and a
// good caller raises some of the same ones, so each is read together with the earlier ones of its session.
// The AMI watcher and the asterisk log filter each own a Counter.
package attempts

import (
	"bytes"
	"hash/maphash"
	"net/netip"
	"time"

	"autoban/watchers"
)

// A Driver is the part of Asterisk that raised an event.
type Driver uint8

// The drivers.
const (
	Other Driver = iota // such as the manager, where each event is an attempt
	PJSIP
	ChanSIP
)

// DriverOf reads an event's Service.
func DriverOf(service []byte) Driver {
	switch string(service) {
	case "PJSIP":
		return PJSIP
	case "SIP":
		return ChanSIP
	}
	return Other
}

// A Kind is what Asterisk says has happened.
type Kind uint8

// The kinds, with the events that stand for them.
const (
	Challenge       Kind = iota + 1 // ChallengeSent
	UnknownAccount                  // InvalidAccountID
	Denied                          // FailedACL
	WrongResponse                   // ChallengeResponseFailed
	WrongPassword                   // InvalidPassword
	UncountedAnswer                 // either of those two, if the user has chosen not to count it
	Login                           // SuccessfulAuth, with a password
)

// KindOf returns the kind of a security event, or 0 for one that is no step of a login.
func KindOf(event string) Kind {
	switch event {
	case "ChallengeSent":
		return Challenge
	case "InvalidAccountID":
		return UnknownAccount
	case "FailedACL":
		return Denied
	case "ChallengeResponseFailed":
		return WrongResponse
	case "InvalidPassword":
		return WrongPassword
	case "SuccessfulAuth":
		return Login
	}
	return 0
}

// ParseTime reads an event's EventTV. The zero time stands for none.
func ParseTime(text []byte) time.Time {
	t, _ := time.Parse("2006-01-02T15:04:05.000-0700", string(text))
	return t
}

// A Step is one security event. Its slices need last only for the call that it is passed to.
type Step struct {
	Kind    Kind
	Driver  Driver
	Addr    netip.Addr
	Time    time.Time
	Reason  string // for the event that comes of it
	Account []byte
	Session []byte
	Detail  []byte // the ACL's name, or the digest that the client sent
}

// A Counter reads the steps of one Asterisk, in order. Its zero value is ready, and it is not safe for concurrent use.
type Counter struct {
	sessions sessions
	rounds   Rounds
	name     string // the last account, reused while a client keeps to one
}

// Count returns the event that a step amounts to, if any.
func (c *Counter) Count(step *Step) (watchers.Event, bool) {
	if step.Driver == Other {
		event := watchers.Event{Addr: step.Addr, Count: 1, Reason: step.Reason}
		switch step.Kind {
		case Challenge, UncountedAnswer:
			return event, false
		case Login:
			event.Kind = watchers.Success
		case UnknownAccount:
			event.Unknown = true
		}
		event.Account = c.account(step.Account)
		return event, true
	}
	s := c.sessions.load(step.Addr, step.Session, step.Time)
	s.seen = step.Time
	s.anonymous = isAnonymous(step) || s.anonymous && string(step.Account) == unidentified // after its ACL has refused
	if s.anonymous {
		step = withoutName(*step)
	}
	event, counts := c.advance(s, step)
	s.last = step.Kind
	event.Addr, event.Count = step.Addr, 1
	if event.Kind == watchers.Success {
		return event, !s.anonymous
	}
	event.Unknown = event.Unknown || s.anonymous
	if counts {
		event.Repeated = c.isRepeated(s, step, &event)
	}
	return event, counts
}

// isAnonymous reports whether PJSIP has given a client that it does not know to an anonymous endpoint.
func isAnonymous(step *Step) bool {
	rest, ok := bytes.CutPrefix(step.Account, []byte("anonymous"))
	return ok && (len(rest) == 0 || rest[0] == '@') && step.Driver == PJSIP && step.Kind != UnknownAccount
}

// withoutName returns the step that an unknown account with no name would have made.
func withoutName(step Step) *Step {
	step.Account = nil
	if step.Kind == Denied && !step.byRegistrar() { // The endpoint's ACL refuses keep-alives too.
		step.Kind = UnknownAccount
	}
	return &step
}

func (step *Step) byRegistrar() bool { return bytes.HasPrefix(step.Detail, []byte("registrar_")) }

func (c *Counter) isRepeated(s *session, step *Step, event *watchers.Event) bool {
	switch {
	case event.Part == watchers.Retry:
		return false
	case event.Part == watchers.Answer: // It goes with its opening.
	case step.Driver == PJSIP: // A phone keeps one Call-ID for its registrations.
		s.repeated = c.rounds.next(s.key^maphash.String(seed, event.Account), step.Time)
	default: // chan_sip does not tell the Call-ID.
		s.repeated = c.rounds.Next(step.Addr, event.Account, step.Time)
	}
	return s.repeated
}

func (c *Counter) advance(s *session, step *Step) (event watchers.Event, counts bool) {
	switch step.Kind {
	case Challenge:
		return c.challenge(s, step)
	case Login:
		return c.login(s, step), true
	case WrongResponse, WrongPassword:
		return c.wrongAnswer(s, step)
	case UncountedAnswer:
		s.closeAttempt()
		return event, false
	}
	return c.refusal(s, step)
}

// refusal reads an unknown account or a denial.
func (c *Counter) refusal(s *session, step *Step) (event watchers.Event, counts bool) {
	switch {
	case step.Kind == Denied && step.byRegistrar():
		// PJSIP's registrar sees a request only after its password, if the endpoint has one.
		if s.logins > 0 {
			s.logins--
			return event, false
		}
	case step.Kind == Denied && string(step.Detail) == "no_extension_match":
		// chan_sip raises no event for the right password of a call that it cannot route. A guest gets no challenge.
		if s.last == Challenge && s.calling || s.last == Login {
			return event, false
		}
	case step.Driver == ChanSIP:
		// It refuses a registration with a false challenge, and then refuses the answer.
		if c.sessions.pairs(step.Addr, step.Account, s.key, step.Time) {
			return event, false
		}
	case s.last == 0:
		return s.openAttempt(c.refusalOf(s, step)), true
	default:
		// PJSIP refuses each request of an attempt, even an ACK. The next step tells which one this was.
		s.undecided = c.refusalOf(s, step)
		return event, false
	}
	return watchers.Event{Reason: step.Reason, Account: c.account(step.Account), Unknown: step.Kind == UnknownAccount}, true
}

func (c *Counter) refusalOf(s *session, step *Step) failure {
	f := failure{kind: step.Kind, reason: step.Reason, account: s.attempt.account}
	if f.account != string(step.Account) {
		f.account = c.account(step.Account)
	}
	return f
}

func (c *Counter) challenge(s *session, step *Step) (event watchers.Event, counts bool) {
	refused, again := s.undecided, s.challenged
	s.undecided, s.challenged, s.everChallenged = failure{}, true, true
	if step.Driver == ChanSIP {
		user, isCall := callerOf(step.Account)
		if s.caller != string(user) {
			s.caller = c.account(user)
		}
		s.calling, s.cancellable = isCall, s.cancellable && !isCall
		return event, false
	}
	switch {
	case refused.kind == 0:
		s.open = s.open && !again
		return event, false
	case s.open && refused.account == s.attempt.account:
		// The request was sent again, with no password in it. Only a client that never answers gets far here.
		s.repeats++
		if s.repeats < watchers.RetriesPerFailure {
			return event, false
		}
	}
	return s.openAttempt(refused), true
}

// callerOf reads the sip:USER@HOST by which chan_sip's challenge names who makes a call.
func callerOf(account []byte) (user []byte, ok bool) {
	scheme, rest, _ := bytes.Cut(account, []byte(":"))
	if string(scheme) != "sip" && string(scheme) != "sips" {
		return nil, false
	}
	user, _, _ = bytes.Cut(rest, []byte("@"))
	return user, true
}

// unidentified is PJSIP's name for a client that it has matched to no endpoint.
const unidentified = "<unknown>"

func (c *Counter) wrongAnswer(s *session, step *Step) (event watchers.Event, counts bool) {
	event = watchers.Event{Reason: step.Reason, Account: c.account(step.Account)}
	event.Unknown = event.Account == unidentified && s.undecided.kind != Denied
	// A login must not cancel a guess at an account whose name is only inferred.
	named := event.Account != unidentified && !s.calling
	switch {
	case s.caller != "":
		event.Account = s.caller // chan_sip names the number that was dialled.
	case named:
	case s.undecided.account != "":
		event.Account = s.undecided.account
	case s.open && s.attempt.account != "":
		event.Account = s.attempt.account
	}
	repeated := c.sessions.repeats(step.Addr, step.Detail, step.Time)
	// chan_sip takes one answer to each challenge, so it has sent one even if we have not heard of it.
	first := s.attempts == 0 || step.Kind == WrongPassword && !s.everChallenged
	open, challenged := s.open, s.challenged
	s.closeAttempt()
	switch {
	case open && s.attempt.kind == Denied:
		return event, false
	case open:
		event.Part = watchers.Answer
	case challenged || first && !repeated:
		s.attempts++
	default:
		event.Part = watchers.Retry
		return event, true
	}
	s.attempt, s.cancellable, s.failedAt = failure{kind: step.Kind, account: event.Account}, named, step.Time
	event.Attempt = s.attemptID()
	return event, true
}

func (c *Counter) login(s *session, step *Step) watchers.Event {
	event := watchers.Event{Kind: watchers.Success, Reason: step.Reason, Account: c.account(step.Account)}
	if s.calling {
		event.Account = s.caller // chan_sip names the number that was dialled.
	}
	related := s.attempt.kind == UnknownAccount || s.attempt.account == event.Account
	if s.cancellable && related && step.Time.Sub(s.failedAt) < sessionTime {
		event.Part, event.Attempt, event.Cancels = watchers.Cancellation, s.attemptID(), s.attempt.account
	}
	s.closeAttempt()
	s.cancellable = false
	s.logins++
	return event
}

// maxAccount bounds what a client can make us keep.
const maxAccount = 128

func (c *Counter) account(name []byte) string {
	if name = name[:min(len(name), maxAccount)]; c.name != string(name) {
		c.name = string(name)
	}
	return c.name
}
