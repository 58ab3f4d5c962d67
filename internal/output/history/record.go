// Package history records each jailing and each change by hand, and finds and sums up those records. It owns the
// files that docs/history.md describes. The daemon and the commands write them, and no decision reads them.
package history

import (
	"net/netip"
	"slices"
	"time"

	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/nftstate"
)

// An Action is what a record tells of.
type Action string

// The actions.
const (
	Jailed     Action = "jailed"
	Adopted    Action = "adopted" // another node's sentence
	Added      Action = "added"
	Deleted    Action = "deleted"
	OrderedAdd Action = "ordered_add" // a person here has given an order to the fleet
	OrderedDel Action = "ordered_del"
	Alerted    Action = "alerted" // costly calls have reached a limit
	Held       Action = "held"
	Released   Action = "released"
)

// IsOfCalls reports whether an action's records name no network, but an account or the whole PBX. Release 2 passes over those.
func (a Action) IsOfCalls() bool { return a == Alerted || a == Held || a == Released }

// WholePBX stands in place of a set in a record of calls that is for no single account.
const WholePBX = "pbx"

// maxNets bounds the networks that one record names.
const maxNets = 1000

// A Record is one jailing, or one change by hand to any number of addresses.
type Record struct {
	Time   time.Time
	Action Action
	Nets   []netip.Prefix
	More   int // networks that are left out
	Sets   []string
	Port   string
	Term   time.Duration // the sentence, or the time in the set; 0 is for ever
	DryRun bool

	Failures       int
	Source, Reason string // the watcher, and its word for the last failure
	Strict         string // the rule of strangers = strict that brought the sentence
	Accounts       []string
	Evidence       []judge.Line

	Author
	Note string

	stored extent // of the evidence
}

// An Author is who made a change by hand, as far as that is known.
type Author = bans.Author

// Ban returns the jail or blacklist that the record has put its addresses in, if it has.
func (r *Record) Ban() (nftstate.Set, bool) {
	if len(r.Sets) == 0 || r.Action != Jailed && r.Action != Adopted && r.Action != Added {
		return nftstate.Set{}, false
	}
	set, ok := nftstate.ParseSet(r.Sets[0])
	return set, ok && (set.Role == nftstate.Jail || set.Role == nftstate.Blacklist)
}

// Outcomes are the verdicts that make records.
var Outcomes = []judge.Outcome{judge.Jailed, judge.Adopted, judge.Edited}

// AppendVerdict appends the records of a verdict, if it makes any.
func AppendVerdict(records []Record, v *judge.Verdict, withLines bool) []Record {
	if v.Outcome == judge.Edited {
		return append(records, OfEdits(v.Edits, Author{Program: v.Program}, v.Time)...)
	} else if v.Outcome != judge.Jailed && v.Outcome != judge.Adopted {
		return records
	}
	e, note := v.Element, v.Element.Note()
	r := Record{
		Time: v.Time, Action: Jailed, Nets: []netip.Prefix{e.Net}, Sets: []string{e.Set.String()}, Port: e.Port.String(),
		Term: e.Timeout, Failures: note.Failures, Note: note.Text,
	}
	if v.Outcome == judge.Adopted {
		r.Action, r.Node = Adopted, note.Reason
		return append(records, r)
	}
	r.Source, r.Reason = v.Event.Source, v.Event.Reason
	r.Strict = note.Strict
	if withLines {
		r.Evidence = v.Evidence.Lines()
	}
	for i := range r.Evidence {
		line := &r.Evidence[i]
		line.Text = redact(line.Text)
		r.addAccount(line.Account)
	}
	if len(r.Evidence) == 0 {
		r.addAccount(v.Event.Account)
	}
	return append(records, r)
}

func (r *Record) addAccount(name string) {
	const maxAccount = 128
	name = name[:min(len(name), maxAccount)]
	if name != "" && !slices.Contains(r.Accounts, name) {
		r.Accounts = append(r.Accounts, name)
	}
}
