// Package filter turns log lines and journal entries into events.
//
// A line is first taken out of its wrappers (Docker's JSON, a time, a syslog header). What remains is
// read by the grammar of one program, or by the user's own patterns. Grammars are anchored at the start
// of the message, so that text which a client chose is never taken for the program's.
// A Filter owns what it remembers of recent connections. The logfile and journal watchers and the scan command call it.
package filter

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"autoban/watchers"
	"autoban/watchers/fail2ban"
)

// A Spec describes a filter: a built-in one or fail2ban's by Name, or the user's own by Match and Contains.
type Spec struct {
	Name     string   // such as "sshd", "sshd:aggressive" or "fail2ban:sshd[mode=ddos]"
	Match    []string // regular expressions with <ADDR>
	Contains []string // plain texts; the last address on the line is the source
	Ignore   []string // regular expressions for lines that never count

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

	definition    *fail2ban.Definition // nil unless it is one of fail2ban's
	matcher, twin *fail2ban.Matcher
	fault         error // of the last line

	spec    Spec
	doubter *Filter // reads the entries that are not believed, so that they do not change what this one remembers

	docker  docker
	clock   clock
	message message // the current one, kept here so that it does not escape to the heap
	account string  // the last one, reused while an attacker keeps to one name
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
	hasOwn := len(spec.Match)+len(spec.Contains) > 0
	switch {
	case hasOwn && spec.Name != "":
		return nil, errors.New("give either a built-in filter or match and contains, not both")
	case hasOwn:
		own, err := newPatterns(spec.Match, spec.Contains)
		if err != nil {
			return nil, err
		}
		f.grammar, f.fields = own, own.fields()
		return f, nil
	case spec.Name == "":
		return nil, fmt.Errorf("give a filter (%s), or match or contains", strings.Join(Names(), ", "))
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
	ok = f.readLine(line, &event) // Line is small enough to be inlined, which spares copying the event.
	return event, ok
}

func (f *Filter) readLine(line []byte, event *watchers.Event) (ok bool) {
	if f.matcher != nil {
		*event, ok = f.fail2banLine(line)
		return ok
	}
	m := &f.message
	line, written := f.docker.unwrap(line)
	m.split(line, f.program)
	if !f.read(event) {
		return false
	}
	if written != nil {
		m.stamp = written
	} else if m.stamp == nil {
		m.stamp = findStamp(line)
	}
	event.Time = f.clock.time(m.stamp)
	return true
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
	m := &f.message
	m.split(e.message, f.program)
	if m.pid == nil {
		m.pid = e.pid
	}
	ok = f.read(&event)
	if ok {
		event.Time = e.Time
	}
	return event, ok
}

// Recognises reports whether the line is one of the program's, even a harmless one. For the user's own
// filter, it reports whether a pattern matches. It has no effect on what Line counts.
func (f *Filter) Recognises(line []byte) bool {
	if f.matcher != nil {
		return f.fail2banRecognises(line)
	}
	var m message
	line, _ = new(docker).unwrap(line)
	m.split(line, f.program)
	if f.program == nil {
		return f.grammar.read(&m) != foreign
	}
	if f.spare == nil {
		f.spare = f.program.newGrammar()
	}
	return m.tagged || f.spare.read(&m) != foreign
}

// RecognisedAny reports whether the filter has recognised any of what Line and Entry were given.
func (f *Filter) RecognisedAny() bool { return f.knewOne }

// RecognisesEntry is Recognises for the journal, which must vouch for a program's entry.
func (f *Filter) RecognisesEntry(e Entry) bool {
	if f.matcher != nil {
		return f.fail2banRecognisesEntry(e)
	}
	if f.program == nil {
		return f.Recognises(e.message)
	}
	return f.vouchedFor(e)
}

// read fills in the event, but for its time, if the current message amounts to one.
func (f *Filter) read(event *watchers.Event) bool {
	m := &f.message
	found := f.grammar.read(m)
	f.knewOne = f.knewOne || found != foreign || m.tagged && f.program != nil
	if !m.counts(found) {
		return false
	}
	for _, re := range f.ignore {
		if re.Match(m.line) || re.Match(m.text) {
			return false
		}
	}
	if f.account != string(m.account) {
		f.account = string(m.account)
	}
	event.Addr, event.Count, event.Reason = m.addr, m.times, m.reason
	event.Unknown = m.reason == reasonUser
	event.Account, event.Fields = f.account, m.fields
	if m.attempt != nil {
		event.Part, event.Attempt, event.Cancels = m.attempt.Part, m.attempt.Attempt, m.attempt.Cancels
	}
	if found == success {
		event.Kind = watchers.Success
	}
	return true
}
