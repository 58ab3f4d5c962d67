package ami

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/manager"
	"autoban/watchers"
	"autoban/watchers/internal/attempts"
)

const (
	// maxMessage is well over what one SIP packet can put into an event, so that none can hide by its size.
	maxMessage = 256 << 10
	// reach is more than a user name can hold: what comes this far after an event is no part of it.
	reach  = 1024
	banner = manager.Banner
)

// The causes for which an event is not counted.
const (
	ambiguous = "ambiguous"
	tooLong   = "too_long"
)

// A parser turns the stream that Asterisk sends into events.
type parser struct {
	failures  []string
	self      string // the manager user that listens, whose logins are no news
	timed     bool   // give events their own time
	onEvent   func(watchers.Event)
	onSkip    func(cause string)
	describes func() bool // whether events get their Evidence; nil for never
	evidence  []byte

	buffer   []byte
	started  bool // the first line has come
	crlf     bool
	security bool // some security event has come
	message  message
	attempts attempts.Counter
	heard    time.Time // when the last bytes came

	// An event is held while more input is at hand. If that turns out to be the rest of an event, with
	// addresses of its own, the held one may have been made up from within a user name.
	held struct {
		attempts.Step
		alone  bool // it counts whatever else its session holds
		header uint8
		since  int    // bytes
		facts  []byte // for its Evidence
	}
}

// readFrom reads once, and passes on all that is complete by then.
func (p *parser) readFrom(r io.Reader) error {
	if len(p.buffer) == cap(p.buffer) || cap(p.buffer) < 64<<10 {
		p.buffer = slices.Grow(p.buffer, 64<<10)
	}
	n, err := r.Read(p.buffer[len(p.buffer):cap(p.buffer)])
	p.buffer = p.buffer[:len(p.buffer)+n]
	if n > 0 {
		p.heard = time.Now()
	}
	more := len(p.buffer) == cap(p.buffer)

	rest := p.start(p.buffer)
	for p.started {
		size := p.message.scan(rest, p.crlf)
		if size == 0 {
			break
		}
		p.handle(&p.message, size)
		rest = rest[size:]
	}
	if len(rest) >= maxMessage {
		p.onSkip(tooLong)
		rest = nil // The remainder has no header, and so is passed over.
	}
	if len(rest) == 0 && !more || len(rest) > reach || err != nil {
		p.release()
	}
	p.buffer = p.buffer[:copy(p.buffer, rest)]
	return err
}

// start learns from the first line how lines end, since a recording may have been through an editor.
func (p *parser) start(b []byte) []byte {
	if p.started {
		return b
	}
	line, next := cutLine(b, 0, false)
	if next < 0 {
		return b
	}
	p.started, p.crlf = true, next == len(line)+2
	if bytes.Contains(line, []byte(banner)) {
		return b[next:]
	}
	return b
}

func (p *parser) handle(m *message, size int) {
	held := &p.held
	if m.remote.IsValid() && held.Addr.IsValid() && m.remote != held.Addr && (m.event == "" || held.header&^m.header != 0) {
		held.Addr = netip.Addr{}
		p.onSkip(ambiguous)
		return
	}
	held.since += size
	if m.remote.IsValid() || held.since > reach {
		p.release()
	}
	if m.event != "" {
		p.security = true
		p.hold(m)
	}
}

func (p *parser) hold(m *message) {
	failed := slices.Contains(p.failures, m.event)
	if m.inner != "" {
		// Either an event lacked its addresses, or a user name holds a header. The addresses belong to one of the two.
		if innerFailed := slices.Contains(p.failures, m.inner); failed != innerFailed {
			failed, m.conflicts = true, true
		}
	}
	kind := attempts.KindOf(m.event)
	switch {
	case failed && m.conflicts:
		p.onSkip(ambiguous)
		return
	case failed:
	case m.conflicts:
		return
	case kind == attempts.Challenge:
	case kind == attempts.WrongPassword || kind == attempts.WrongResponse:
		kind = attempts.UncountedAnswer
	case kind == attempts.Login && !m.broken && (m.password || string(m.service) == "AMI"):
		// Without a password, it would only say that an endpoint needs none.
	default:
		return
	}
	held := &p.held
	held.Kind, held.Driver, held.Addr, held.Time, held.Reason = kind, attempts.DriverOf(m.service), m.remote, p.heard, m.event
	// The buffer moves on while the event is held.
	held.Account = append(held.Account[:0], m.account...)
	held.Session = append(held.Session[:0], m.session...)
	held.Detail = append(held.Detail[:0], m.detail...)
	if p.timed {
		held.Time = attempts.ParseTime(m.when)
	}
	held.facts = held.facts[:0]
	if p.describes != nil && p.describes() {
		held.facts = m.appendFacts(held.facts)
	}
	held.alone, held.header, held.since = failed && (kind == 0 || kind == attempts.Challenge), m.header, 0
}

func (p *parser) release() {
	held := &p.held
	if !held.Addr.IsValid() {
		return
	}
	if held.Kind != 0 {
		p.count(&held.Step)
	}
	if held.alone {
		held.Kind, held.Driver = attempts.Denied, attempts.Other
		p.count(&held.Step)
	}
	held.Addr = netip.Addr{}
}

func (p *parser) count(step *attempts.Step) {
	event, counts := p.attempts.Count(step)
	if step.Kind == attempts.Login && step.Driver == attempts.Other && strings.EqualFold(event.Account, p.self) {
		event.Account, event.Passwordless = "", true // It shows only that events come through.
	}
	if p.timed {
		event.Time = step.Time
	}
	if counts && len(p.held.facts) > 0 {
		p.evidence = appendEvidence(p.evidence[:0], &event, p.held.facts)
		event.Evidence = p.evidence
	}
	if counts {
		p.onEvent(event)
	}
}

// Replay reads a recording of what Asterisk sent. It reports each event with its own time, and the cause
// for each that cannot be counted. With no failures named, the default ones count.
func Replay(r io.Reader, failures []string, report func(watchers.Event), skipped func(cause string)) error {
	if len(failures) == 0 {
		failures = defaultFailures
	}
	p := &parser{failures: failures, timed: true, onEvent: report, onSkip: skipped}
	r = io.MultiReader(r, bytes.NewReader([]byte("\r\n\r\n"))) // The last event may lack its end.
	for {
		if err := p.readFrom(r); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}
