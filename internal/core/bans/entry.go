package bans

import (
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// An Entry is an element as --json gives it. Times are in seconds, and null for ever.
type Entry struct {
	Addr     string     `json:"addr"`
	Set      string     `json:"set"`
	Policy   string     `json:"policy,omitempty"`
	Port     string     `json:"port,omitempty"`
	Timeout  *float64   `json:"timeout"`
	Left     *float64   `json:"left"`
	Since    time.Time  `json:"since,omitzero"`
	Until    *time.Time `json:"until"`
	Failures int        `json:"failures,omitempty"`
	Source   string     `json:"source,omitempty"`
	Reason   string     `json:"reason,omitempty"`
	Strict   string     `json:"strict,omitempty"`
	Note     string     `json:"note,omitempty"`
}

// EntryOf describes an element that was read at some time.
func EntryOf(e nftstate.Element, now time.Time) Entry {
	note := e.Note()
	entry := Entry{
		Addr: addrlist.Format(e.Net), Set: e.Set.String(), Port: e.Port.String(),
		Since: note.Since, Failures: Failures(e), Source: note.Source, Reason: note.Reason, Strict: note.Strict, Note: note.Text,
	}
	if !e.Set.Role.HoldsNetworks() {
		entry.Policy = policies.Label(e.Set.Policy)
	}
	if e.Timeout != 0 {
		entry.Timeout, entry.Left = new(e.Timeout.Seconds()), new(e.Left.Seconds())
		entry.Since, entry.Until = now.Add(-e.Age()).Truncate(time.Second), new(now.Add(e.Left).Truncate(time.Second))
	}
	return entry
}

// Failures returns an element's count. On watch, no count is one.
func Failures(e nftstate.Element) int {
	if e.Set.Role == nftstate.Watch {
		return max(e.Note().Failures, 1)
	}
	return e.Note().Failures
}
