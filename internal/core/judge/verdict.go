package judge

import (
	"time"

	"autoban/internal/core/accounts"
	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

// An Outcome is the kind of a verdict.
type Outcome uint8

// The outcomes of the ladder.
const (
	Ignored  = Outcome(ladder.Ignored) // also for a whitelisted or blacklisted source
	Counted  = Outcome(ladder.Counted)
	Jailed   = Outcome(ladder.Jailed)
	Excused  = Outcome(ladder.Excused)
	Trusted  = Outcome(ladder.Trusted)
	Forgiven = Outcome(ladder.Forgiven)
	Withheld = Outcome(ladder.Withheld) // also for another node's sentence
)

// The other outcomes.
const (
	Spared       = Withheld + 1 + iota // the source is one that is never jailed
	Adopted                            // another node's sentence is served here too
	Full                               // Element.Set has reached its limit; said once until it has emptied a little
	Added                              // someone else, such as the CLI or nft, added or renewed the element
	Deleted                            // someone else deleted it
	Edited                             // another program, such as nft, committed a transaction, which the verdict has whole
	Unstopped                          // a banned source has failed, live; the event is also Ignored
	OfficeFailed                       // an office has failed; the event has another verdict too
	Doubted                            // a stranger's login earns no trust, since the password may have been guessed
	Attacked                           // an attack has begun on the event's account, which logs in here
	Admitted                           // a login has put its source in Element.Set, which is a trust or customer set
	outcomes
)

func (o Outcome) String() string {
	return [outcomes]string{
		"ignored", "counted", "jailed", "excused", "trusted", "forgiven", "withheld", "spared", "adopted", "full", "added", "deleted", "edited", "unstopped",
		"office failed", "doubted", "attacked", "admitted",
	}[o]
}

// A Verdict is what came of an event, or of several like ones in a row. It is issued once the kernel has
// committed it, and is shared by all feeds: do not change it.
type Verdict struct {
	Outcome Outcome
	Time    time.Time

	// Element is the jail element for Jailed and Adopted, and the watch element for Counted; its Note has the
	// number of failures. For Added, Deleted and Unstopped it is the element in question. Otherwise it is only a key.
	Element nftstate.Element
	// Event is the last of the events, with their number as its Count. It is zero for Added and Deleted.
	Event watchers.Event

	// For Jailed, the source has also left the watch set.
	Parole   time.Duration // the timeout of the parole element that was written with it, or 0 for none
	Repeat   bool          // it was on parole
	Harmless bool          // its policy bans nobody
	Latency  time.Duration // from when the event was queued until the commit
	Evidence Evidence      // is kept only while some feed takes Edited, as the history's does

	// For Jailed and Adopted: whether the source has logged in, and with which accounts.
	Customer bool
	Accounts []string

	Doubt accounts.Doubt // for Doubted

	// For Edited.
	Edits   []nftstate.Edit
	Program string
}
