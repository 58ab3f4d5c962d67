// Package filter turns log lines and journal entries into events.
//
// A line is first taken out of its wrappers (Docker's JSON, Kubernetes' prefix, a time, a syslog header). What remains is
// read by the grammar of one program, or by the user's own patterns. Grammars are anchored at the start
// of the message, so that text which a client chose is never taken for the program's.
// A Filter owns what it remembers of recent connections. The logfile and journal watchers and the scan command call it.
package filter

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"autoban/watchers"
	"autoban/watchers/fail2ban"
)

// A Spec describes a filter: a built-in one or fail2ban's by Name, or the user's own by the other fields.
type Spec struct {
	Name     string   // such as "sshd", "sshd:aggressive" or "fail2ban:sshd[mode=ddos]"
	Match    []string // regular expressions with <ADDR>
	Contains []string // plain texts; the last address on the line is the source
	Ignore   []string // regular expressions for lines that never count
	Login    []string // as Match, or with an Address as Failure, but for successes

	// With an Address, lines are JSON. It and Account name fields, such as "client.ip".
	Address, Account string
	Failure          []string // alternatives, each of terms such as `status=401 message~^Login`

	// OnAMI, if set, reports whether the AMI was heard at some time. The asterisk filter then leaves to it what both tell.
	OnAMI func(time.Time) bool

	// Fail2ban is the filter that Name stands for, if it has been read. Otherwise New reads it from /etc/fail2ban.
	Fail2ban *fail2ban.Definition
}

// A Filter reads one stream of lines or entries, in order. It remembers recent connections so as to
// count each attempt once, and is not safe for concurrent use.
type Filter struct {
	program *program // nil for the user's own
	grammar grammar
	spare   grammar // for Recognises, so that its lines do not change what grammar remembers
	ignore  []*regexp.Regexp
	fields  []string
	knewOne bool     // see RecognisedAny
	trusted []string // user ids that may speak for the program

	definition   *fail2ban.Definition // nil unless it is one of fail2ban's
	matcher      *fail2ban.Matcher
	rawMatcher   *fail2ban.Matcher // reads the lines that were wrapped, as they came
	twin         *Filter           // for Recognises
	fault        error             // of the last line
	matched      bool              // the user's filter or fail2ban's has recognised the last line
	forRawDocker bool              // it was written for Docker's JSON

	spec    Spec
	doubter *Filter // reads the entries that are not believed, so that they do not change what this one remembers

	wrappers wrappers
	plain    []byte // the line without its colours
	clock    clock
	message  message // the current one, kept here so that it does not escape to the heap
	account  string  // the last one, reused while an attacker keeps to one name
}

// New returns the filter that spec describes.
func New(spec Spec) (*Filter, error) {
	f := &Filter{spec: spec, clock: clock{now: time.Now}}
	for _, text := range spec.Ignore {
		re, err := compileIgnore(text)
		if err != nil {
			return nil, fmt.Errorf("ignore pattern `%s`: %w", text, err)
		}
		f.ignore = append(f.ignore, re)
	}
	byField := spec.Address != "" || spec.Account != "" || len(spec.Failure) > 0
	byPattern := len(spec.Match)+len(spec.Contains)+len(spec.Login) > 0
	switch {
	case (byField || byPattern) && spec.Name != "":
		return nil, errors.New("give either a built-in filter or your own match, contains, login or address, not both")
	case byField:
		own, err := newByField(spec)
		if err != nil {
			return nil, err
		}
		f.grammar, f.fields, f.wrappers.docker.strict = own, own.fields(), true
		return f, nil
	case byPattern:
		own, err := newPatterns(spec)
		if err != nil {
			return nil, err
		}
		f.grammar, f.fields, f.forRawDocker = own, own.fields(), anyForRawDocker(spec.Match, spec.Login)
		return f, nil
	case spec.Name == "":
		return nil, fmt.Errorf("give a filter (%s), or match or contains, or address and failure", strings.Join(Names(), ", "))
	}
	if _, ok := CutFail2ban(spec.Name); ok {
		return f.useFail2ban(spec)
	}
	var name string
	name, f.message.aggressive = strings.CutSuffix(strings.ToLower(spec.Name), ":aggressive")
	i := slices.Index(Names(), name)
	if i < 0 {
		return nil, fmt.Errorf("unknown filter %q: use one of %s, each also as NAME:aggressive, or fail2ban:NAME",
			spec.Name, strings.Join(Names(), ", "))
	}
	f.program = &programs[i]
	f.grammar, f.trusted = f.program.newGrammar(), f.program.userIDs()
	if a, ok := f.grammar.(*asterisk); ok {
		a.onAMI = spec.OnAMI
	}
	return f, nil
}

// UserIDs returns those of the accounts whose journal entries a built-in filter believes, as this host had them at New.
func (f *Filter) UserIDs() []string { return slices.Clone(f.trusted) }

// Names lists the built-in filters. Each also exists as NAME:aggressive.
func Names() []string {
	var names []string
	for _, p := range programs {
		names = append(names, p.name)
	}
	return names
}

// Identifiers lists the SYSLOG_IDENTIFIER values that a built-in filter reads. It is nil for the user's own.
func (f *Filter) Identifiers() []string {
	if f.program == nil {
		return nil
	}
	return slices.Clone(f.program.identifiers)
}

// Fields lists the named groups of the user's patterns, which are the keys of Event.Fields.
func (f *Filter) Fields() []string { return slices.Clone(f.fields) }

// Line reads one line, given without its line end, and never looks at it again.
// The event has the line's own time, or none, and a Count of at least 1.
func (f *Filter) Line(line []byte) (event watchers.Event, ok bool) {
	if !f.ReadLine(line, &event) {
		return watchers.Event{}, false
	}
	return event, true
}

// ReadLine is Line without a copy of the event for each line. The event means nothing unless the result is true.
func (f *Filter) ReadLine(record []byte, event *watchers.Event) (ok bool) {
	if f.matcher != nil {
		*event, ok = f.fail2banLine(record)
		return ok
	}
	m := &f.message
	line, written := record, []byte(nil)
	if mayBeWrapped(record) { // This spares a call.
		line, written = f.wrappers.unwrap(record)
	}
	if f.program != nil {
		m.split(line, f.program)
		ok = f.read(event)
	} else {
		ok = f.readOwn(record, line, event)
	}
	if !ok || written != nil && f.ignoresPrefix(record) {
		return false
	}
	if written != nil {
		m.stamp = written
	} else if m.stamp == nil {
		m.stamp = findStamp(m.line)
	}
	event.Time = f.clock.time(m.stamp)
	return true
}

// readOwn tries the user's filter on the bare line, and then with the wrappers that it may have been written for.
func (f *Filter) readOwn(record, line []byte, event *watchers.Event) (ok bool) {
	m := &f.message
	settles := func(text []byte) bool {
		m.split(text, nil)
		ok = f.read(event)
		return f.matched || f.fault != nil
	}
	plain := f.withoutColours(line)
	coloured := len(plain) < len(line)
	if !settles(plain) && (!coloured || !settles(line)) && f.mayExpect(record, line) {
		settles(record)
	}
	return ok && (!coloured || !f.ignores(line))
}

// mayExpect reports whether the line was wrapped in a record that the user's patterns may have been written for.
func (f *Filter) mayExpect(record, line []byte) bool {
	if len(line) == 0 || len(line) >= len(record) || f.spec.Address != "" {
		return false
	}
	if starts(record, dockerOpening) {
		return f.forRawDocker
	}
	return bytes.HasSuffix(record, line) // Otherwise the record is only its last piece.
}

// ignoresPrefix lets an ignore pattern see Kubernetes' prefix.
func (f *Filter) ignoresPrefix(record []byte) bool {
	return !starts(record, dockerOpening) && f.ignores(record)
}

func (f *Filter) ignores(line []byte) bool {
	for _, re := range f.ignore {
		if re.Match(line) {
			return true
		}
	}
	return false
}

// Entry reads one journal entry. A built-in filter reads it only if the journal vouches that the
// program wrote it.
func (f *Filter) Entry(e Entry) (event watchers.Event, ok bool) {
	f.fault = nil
	if f.believes(e) {
		return f.readEntry(e)
	}
	if f.wouldCount(e) {
		f.fault = errUnvouched
	}
	return event, false
}

func (f *Filter) readEntry(e Entry) (event watchers.Event, ok bool) {
	if f.matcher != nil {
		return f.fail2banEntry(e)
	}
	if f.program == nil {
		ok = f.readOwn(e.message, e.message, &event)
	} else {
		m := &f.message
		m.split(e.message, f.program)
		if m.pid == nil {
			m.pid = e.pid
		}
		ok = f.read(&event)
	}
	if ok {
		event.Time = e.Time
	}
	return event, ok
}

// Recognises reports whether the line is one of the program's, even a harmless one. For the user's own
// filter, it reports whether a pattern matches, or the address's field holds one. It has no effect on what Line counts.
func (f *Filter) Recognises(line []byte) bool {
	if f.program == nil {
		f.sampler().Line(line)
		return f.twin.matched
	}
	var m message
	line, _ = new(wrappers).unwrap(line)
	m.split(line, f.program)
	if f.spare == nil {
		f.spare = f.program.newGrammar()
	}
	return m.tagged && !f.program.sharesTag || f.spare.read(&m) != foreign
}

// LacksAddress reports whether the line last given to Recognises or RecognisesEntry would have counted for the
// user's own filter, had it shown the client's address.
func (f *Filter) LacksAddress() bool { return f.twin != nil && errors.Is(f.twin.fault, errNoAddress) }

// sampler returns a twin of the filter, whose lines do not change what this one remembers.
func (f *Filter) sampler() *Filter {
	if f.twin == nil {
		f.spec.Fail2ban = f.definition
		f.twin, _ = New(f.spec) // It has made this one.
	}
	return f.twin
}

// RecognisedAny reports whether the filter has recognised any of what Line and Entry were given.
func (f *Filter) RecognisedAny() bool { return f.knewOne }

// RecognisesEntry is Recognises for the journal, which must vouch for a program's entry.
func (f *Filter) RecognisesEntry(e Entry) bool {
	if f.program == nil {
		f.sampler().readEntry(e)
		return f.twin.matched && f.believes(e)
	}
	return f.vouchedFor(e) && (!f.program.sharesTag || f.Recognises(e.message))
}

// read fills in the event, but for its time, if the current message amounts to one.
func (f *Filter) read(event *watchers.Event) bool {
	m := &f.message
	m.fault = nil
	found := f.grammar.read(m)
	f.fault, f.matched = m.fault, found != foreign
	f.knewOne = f.knewOne || f.matched || m.tagged && f.program != nil && !f.program.sharesTag
	if !m.counts(found) || len(f.ignore) > 0 && (f.ignores(m.line) || f.ignores(m.text)) {
		return false
	}
	if f.account != string(m.account) {
		f.account = string(m.account)
	}
	*event = watchers.Event{}
	event.Addr, event.Count, event.Reason = m.addr, m.times, m.reason
	event.Unknown, event.Passwordless = found == failure && m.reason == reasonUser, m.keyed
	event.Account, event.Fields = f.account, m.fields
	if m.attempt != nil {
		event.Part, event.Attempt, event.Cancels = m.attempt.Part, m.attempt.Attempt, m.attempt.Cancels
		event.Unknown, event.Repeated = event.Unknown || m.attempt.Unknown, m.attempt.Repeated
	}
	if found == success {
		event.Kind = watchers.Success
	}
	return true
}
