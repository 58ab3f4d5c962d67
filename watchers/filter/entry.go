package filter

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"autoban/watchers"
)

// An Entry is one entry of the systemd journal.
type Entry struct {
	Cursor string
	Time   time.Time

	message, identifier []byte // the sender's words
	uid, pid, unit      []byte // the journal's

	host, command, ownPID []byte // for fail2ban's filters
}

// Message returns the entry's text, which anybody may have chosen.
func (e Entry) Message() string { return string(e.message) }

// ParseEntry reads one line of `journalctl --output json`. The entry keeps no reference to it.
func ParseEntry(jsonLine []byte) (Entry, error) {
	// A struct would not do: encoding/json matches its fields loosely, and only exact names are vouched for.
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(jsonLine, &fields); err != nil {
		return Entry{}, fmt.Errorf("read journal entry: %w", err)
	}
	if fields == nil {
		return Entry{}, errors.New("read journal entry: not a JSON object")
	}
	e := Entry{
		Cursor:     string(fieldValue(fields["__CURSOR"])),
		message:    bytes.TrimRight(fieldValue(fields["MESSAGE"]), "\r\n"),
		identifier: fieldValue(fields["SYSLOG_IDENTIFIER"]),
		uid:        fieldValue(fields["_UID"]),
		pid:        fieldValue(fields["_PID"]),
		host:       fieldValue(fields["_HOSTNAME"]),
		command:    fieldValue(fields["_COMM"]),
		ownPID:     fieldValue(fields["SYSLOG_PID"]),
		unit:       fieldValue(fields["_SYSTEMD_UNIT"]),
	}
	if micros, err := strconv.ParseInt(string(fieldValue(fields["__REALTIME_TIMESTAMP"])), 10, 64); err == nil {
		e.Time = time.UnixMicro(micros)
	}
	return e, nil
}

// fieldValue reads a string, or the array of bytes that stands for one that is not printable. A field
// that is null (too large) or repeated has no value.
func fieldValue(raw json.RawMessage) []byte {
	if text, ok := after(raw, `"`); ok {
		value, _ := unquote(nil, text)
		return value
	}
	var value []byte
	if !starts(raw, "[") || json.Unmarshal(raw, &value) != nil {
		return nil
	}
	return value
}

// firstLoginUID is where the ids of people begin, and those of system accounts end.
const firstLoginUID = 1000

// vouchedFor reports whether the program wrote the entry. Anybody can log under its name, so the writer
// must also be root, the program's own account, or a system account inside the program's unit. The unit
// alone is not enough: a mail server's also holds the commands in users' .forward files.
func (f *Filter) vouchedFor(e Entry) bool {
	if !f.program.logsAs(programName(e.identifier)) {
		return false
	}
	if slices.Contains(f.trusted, string(e.uid)) {
		return true
	}
	uid, rest := number(e.uid)
	return len(e.uid) > 0 && len(rest) == 0 && uid < firstLoginUID &&
		startsAny(e.unit, f.program.units...) && ends(e.unit, ".service")
}

var errUnvouched = errors.New("the journal does not vouch for the entry")

func (f *Filter) believes(e Entry) bool {
	if f.matcher != nil {
		return !e.byPerson()
	}
	return f.program == nil || f.vouchedFor(e)
}

// wouldCount reports whether an entry that is not believed tells of a failure.
func (f *Filter) wouldCount(e Entry) bool {
	if f.doubter == nil {
		f.spec.Fail2ban = f.definition
		f.doubter, _ = New(f.spec) // It has made this one.
	}
	event, ok := f.doubter.readEntry(e)
	return ok && event.Kind != watchers.Success
}
