package scan

import (
	"encoding/json"
	"time"

	"autoban/internal/core/accounts"
	"autoban/internal/core/ladder"
)

// A Report is what came of a scan. Its JSON is an interface.
type Report struct {
	Lines     int              `json:"lines"`
	Failures  int64            `json:"failures"`
	Guesses   int64            `json:"guesses"` // the failures of sources that neither log in nor are spared
	Stopped   int64            `json:"stopped"` // those that came while their source would have been in jail
	Successes int64            `json:"successes"`
	Skipped   map[string]int   `json:"skipped,omitempty"` // unusable input, by cause
	Untimed   int              `json:"untimed,omitempty"` // lines with a failure and no time
	Sources   []Source         `json:"sources"`           // each that failed at least once
	Logins    []accounts.Login `json:"-"`                 // those that a daemon would remember at the end
	Doubts    []string         `json:"-"`                 // one for each input of which the filter recognises nothing
}

// A Source is an IPv4 address or an IPv6 network, and what it did in all of the input.
type Source struct {
	Addr      string     `json:"addr"`
	Failures  int64      `json:"failures"`
	Verdict   Verdict    `json:"verdict"`
	Successes int64      `json:"successes,omitempty"`
	First     time.Time  `json:"first,omitzero"` // failure
	Last      time.Time  `json:"last,omitzero"`
	Sentences []Sentence `json:"sentences,omitempty"`
}

// A Verdict is the furthest that a source got on the ladder.
type Verdict string

// The verdicts.
const (
	Watched     Verdict = "watch"
	Jailed      Verdict = "jail"
	Whitelisted Verdict = "whitelist"
	Spared      Verdict = "spared"
	Office      Verdict = "office" // it would have been jailed, but many log in from there
)

// A Sentence is one jailing.
type Sentence struct {
	Policy  string        `json:"policy"`
	Since   time.Time     `json:"since,omitzero"`
	Timeout Length        `json:"timeout"`
	Strict  accounts.Rule `json:"strict,omitempty"`
}

// A Length is in JSON a number of seconds, or null for ever.
type Length time.Duration

// MarshalJSON implements json.Marshaler.
func (l Length) MarshalJSON() ([]byte, error) {
	if time.Duration(l) == ladder.Forever {
		return []byte("null"), nil
	}
	return json.Marshal(time.Duration(l).Seconds())
}
