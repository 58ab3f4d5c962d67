package accounts

import (
	"strings"
	"testing"
	"time"

	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

func TestOneAccountInThreeSpellingsIsNoOffice(t *testing.T) {
	s := newSite(t)
	s.login(1, "bob Bob BOB amy")
	equal(t, s.fail(1, "x").Office, false)
	s.login(1, "eve")
	equal(t, s.fail(1, "x").Office, true)
}

func TestAnAttackOnOneAccountCastsNoDoubtOnTheOthersOfItsOffice(t *testing.T) {
	s := newSite(t)
	s.attack("101", 5)
	equal(t, s.login(1, "101 101").Doubted, true)
	equal(t, s.login(1, "102").Doubted, false)

	s.fail(2, "101") // This one has had a part in the attack.
	equal(t, s.login(2, "101 102").Doubted, true)
}

// A move is source 2, to which the stale phones of source 1 have gone.
type move struct {
	*site
	standing  ladder.Standing
	sentences int
}

func newMove(t *testing.T, stale string) *move {
	m := &move{site: newSite(t)}
	m.policy.Policy = ladder.Policy{MaxCount: 10, WatchTime: time.Hour, JailTime: time.Hour, RepeatMult: 6, MaxJailTime: day, TrustTime: day}
	m.login(1, "101")
	for name := range strings.SplitSeq(stale, " ") {
		key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Excuse}, Net: source(1), Account: ladder.AccountKey(name)}
		m.Added(nftstate.Element{Key: key, Left: day, Comment: nftstate.Note{Account: name}.String()}, m.now)
	}
	return m
}

// send judges one event for each of some names, and lets any sentence be served.
func (m *move) send(kind watchers.Kind, names string, options ...option) {
	for name := range strings.SplitSeq(names, " ") {
		m.standing.Circumstances = m.assess(kind, 2, name, options).Circumstances
		if m.policy.Step(&m.standing, &watchers.Event{Kind: kind, Account: name}, 0, ladder.Full{}) == ladder.Jailed {
			m.sentences++
			m.pass(m.standing.Jail.Left)
			m.standing.Pass(m.standing.Jail.Left)
		}
	}
}

func TestTenStalePhonesThatMoveServeOneSentence(t *testing.T) {
	const stale = "900 901 902 903 904 905 906 907 908 909"
	for _, goodPhoneIsNext := range []bool{false, true} {
		m := newMove(t, stale)
		m.send(watchers.Failure, stale, unknown)
		if goodPhoneIsNext {
			m.send(watchers.Success, "101")
		}
		m.send(watchers.Failure, stale+" "+stale, unknown)
		equal(t, m.sentences, 1)
		m.send(watchers.Failure, "a b c d e f g h i j")
		equal(t, m.sentences > 1, true)
	}
}

func TestAStalePhoneThatStaysHasNotMoved(t *testing.T) {
	m := newMove(t, "119")
	equal(t, m.fail(1, "119").Stale, false)
}

func TestAStalePhoneThatMovesIsToldFromTheGuessersOnItsAccount(t *testing.T) {
	phone := newMove(t, "119")
	phone.attack("119", 5)
	for range 2 { // Before its sentence, and after.
		phone.send(watchers.Failure, "119")
		for range 9 {
			phone.send(watchers.Failure, "119", repeated)
		}
		equal(t, phone.sentences, 1)
	}

	guesser := newMove(t, "119")
	guesser.attack("119", 5)
	for sentences := range 3 {
		guesser.send(watchers.Failure, "119")
		equal(t, guesser.sentences, sentences)
	}
}
