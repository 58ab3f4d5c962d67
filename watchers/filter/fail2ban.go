package filter

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"autoban/watchers"
	"autoban/watchers/fail2ban"
)

// CutFail2ban returns what follows "fail2ban:" in a filter's name, and reports whether it starts so.
func CutFail2ban(name string) (rest string, found bool) {
	kind, rest, found := strings.Cut(name, ":")
	return rest, found && strings.EqualFold(kind, "fail2ban")
}

// useFail2ban has the filter leave a syslog header on each line, since a fail2ban filter reads that itself.
func (f *Filter) useFail2ban(spec Spec) (_ *Filter, err error) {
	if spec.Fail2ban == nil {
		name, _ := CutFail2ban(spec.Name)
		spec.Fail2ban, err = fail2ban.NewReader(fail2ban.DefaultDir, nil).Filter(name, ".", fail2ban.File)
		if err != nil {
			return nil, err
		}
	}
	f.definition = spec.Fail2ban
	f.matcher, err = f.definition.NewMatcher()
	if err != nil {
		return nil, err
	}
	f.rawMatcher, _ = f.definition.NewMatcher() // It has just made one.
	f.forRawDocker = anyForRawDocker([]string{f.definition.Prefix}, f.definition.Fail, f.definition.Ignore)
	return f, nil
}

// Skipped returns why the last line or entry could not be judged, as a cause for a Sink, or else nothing.
func (f *Filter) Skipped() string {
	if f.fault == nil {
		return ""
	}
	return causeOf(f.fault)
}

func causeOf(fault error) string {
	switch {
	case errors.Is(fault, fail2ban.ErrTooSlow):
		return "too_slow"
	case errors.Is(fault, errUnvouched):
		return "unvouched"
	case errors.Is(fault, errDoubledKey):
		return "doubled_key"
	}
	return "no_address"
}

// JournalMatch returns the alternatives in a fail2ban filter's journalmatch, each of FIELD=value terms.
func (f *Filter) JournalMatch() [][]string {
	if f.definition == nil {
		return nil
	}
	return slices.Clone(f.definition.Journal)
}

// fail2banLine tries the bare line, and then the line as it came. A filter for Docker's JSON never gets the bare
// line, since it may rely on a client's quotes being escaped.
func (f *Filter) fail2banLine(record []byte) (watchers.Event, bool) {
	line, written := record, []byte(nil)
	if !f.forRawDocker {
		line, written = f.wrappers.unwrap(record)
	}
	if line == nil && len(record) > 0 {
		f.fault, f.matched = nil, false
		return watchers.Event{}, false
	}
	line = f.withoutColours(line)
	var failure fail2ban.Failure
	failure, f.fault = f.matcher.Line(line)
	f.matched = f.matcher.Matched()
	if f.matched && written != nil {
		failure.Time = f.clock.time(written)
	}
	if !f.matched && f.fault == nil && len(line) < len(record) {
		failure, f.fault = f.rawMatcher.Line(record)
		f.matched = f.rawMatcher.Matched()
	}
	return f.fail2banEvent(failure, record, line)
}

func (f *Filter) fail2banEntry(e Entry) (watchers.Event, bool) {
	record := e.asLine()
	line := f.withoutColours(record)
	var failure fail2ban.Failure
	failure, f.fault = f.matcher.Undated(line)
	f.matched = f.matcher.Matched()
	if !f.matched && f.fault == nil && len(line) < len(record) {
		failure, f.fault = f.rawMatcher.Undated(record)
		f.matched = f.rawMatcher.Matched()
	}
	failure.Time = e.Time
	return f.fail2banEvent(failure, e.message, f.withoutColours(e.message))
}

func (f *Filter) fail2banEvent(failure fail2ban.Failure, record, line []byte) (event watchers.Event, ok bool) {
	f.knewOne = f.knewOne || f.matched
	if !failure.Addr.IsValid() || f.ignores(record) || f.ignores(line) {
		return event, false
	}
	return watchers.Event{Addr: failure.Addr, Count: 1, Reason: "failregex", Account: failure.User, Time: failure.Time}, true
}

// byPerson reports whether someone with a login wrote the entry, other than through a system service.
// Anybody can log under any name, and fail2ban does not read their journals either.
func (e Entry) byPerson() bool {
	uid, _ := number(e.uid)
	return uid >= firstLoginUID && (!ends(e.unit, ".service") || starts(e.unit, "user@"))
}

// asLine returns "HOST TAG[PID]: MESSAGE", which is what fail2ban's filters expect of the journal.
func (e Entry) asLine() (line []byte) {
	if len(e.host) > 0 {
		line = fmt.Appendf(line, "%s ", e.host)
	}
	switch tag := firstFilled(e.identifier, e.command); {
	case len(firstFilled(e.ownPID, e.pid)) > 0 && len(tag) > 0:
		line = fmt.Appendf(line, "%s[%s]: ", tag, firstFilled(e.ownPID, e.pid))
	case string(tag) == "kernel":
		line = append(line, "kernel: [    0.000000] "...) // Filters expect an uptime, but have no use for it.
	case len(tag) > 0:
		line = fmt.Appendf(line, "%s: ", tag)
	}
	return []byte(strings.ReplaceAll(string(line)+string(e.message), "\n", `\n`))
}

func firstFilled(a, b []byte) []byte {
	if len(a) > 0 {
		return a
	}
	return b
}
