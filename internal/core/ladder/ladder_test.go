package ladder

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"autoban/watchers"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var usual = Policy{MaxCount: 10, WatchTime: 20 * time.Minute, JailTime: 20 * time.Minute, RepeatMult: 6, MaxJailTime: 1000 * 24 * time.Hour}

func fail(p Policy, s *Standing, account string, times int) Outcome {
	return p.Step(s, &watchers.Event{Account: account, Count: times}, 0, Full{})
}

func TestSentencesGrowUpToTheCap(t *testing.T) {
	var s Standing
	var got []time.Duration
	for range 9 {
		fail(usual, &s, "", 10)
		got = append(got, s.Jail.Length)
		s.Pass(s.Jail.Left)
	}
	const h = time.Hour
	want := []time.Duration{20 * time.Minute, 2 * h, 12 * h, 72 * h, 432 * h, 2592 * h, 15552 * h, 24000 * h, 24000 * h}
	if !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

// A diary is the naive model: it keeps dates and the last sentence, and takes failures one by one.
type diary struct {
	Policy
	count                         int
	forgetAt, releaseAt, pardonAt time.Duration
	last                          time.Duration
}

func (d *diary) fail(now time.Duration) {
	if now >= d.forgetAt {
		d.count = 0
	}
	switch {
	case now < d.releaseAt:
		return
	case now < d.pardonAt:
		d.last = min(max(d.JailTime, d.last)*time.Duration(2*d.RepeatMult)/2, d.MaxJailTime)
	case d.count+1 >= d.MaxCount:
		d.last = min(d.JailTime, d.MaxJailTime)
	default:
		d.count, d.forgetAt = d.count+1, now+d.WatchTime
		return
	}
	d.count, d.releaseAt, d.pardonAt = 0, now+d.last, now+d.last+d.WatchTime
}

func TestLadderAgreesWithANaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seconds := func(label string, least, most int) time.Duration {
			return time.Duration(rapid.IntRange(least, most).Draw(t, label)) * 1024 * time.Second // Halves stay exact.
		}
		p := Policy{
			MaxCount: rapid.IntRange(1, 6).Draw(t, "maxcount"), WatchTime: seconds("watchtime", 1, 8), JailTime: seconds("jailtime", 1, 8),
			RepeatMult: float64(rapid.IntRange(1, 8).Draw(t, "halves")) / 2, MaxJailTime: seconds("maxjailtime", 4, 60),
		}
		s, model, now := Standing{}, diary{Policy: p}, time.Duration(0)
		for range 60 {
			pause, burst := seconds("pause", 0, 12), rapid.IntRange(1, 5).Draw(t, "burst")
			now += pause
			s.Pass(pause)
			fail(p, &s, "", burst)
			for range burst {
				model.fail(now)
			}
			got := fmt.Sprint(s.Failures, s.Jail.Left, s.Parole.Left)
			if want := fmt.Sprint(model.count, max(model.releaseAt-now, 0), max(model.pardonAt-now, 0)); got != want {
				t.Fatalf("count, jail and parole are %s, want %s", got, want)
			}
		}
	})
}

func TestAStalePhoneIsSparedForDays(t *testing.T) {
	p, s := usual, Standing{}
	p.TrustTime = time.Hour
	for range 3 * 24 * 60 {
		p.Step(&s, &watchers.Event{Kind: watchers.Success}, 0, Full{})
		if fail(p, &s, "100", 4) == Jailed || s.Failures > 1 {
			t.Fatalf("%+v", s)
		}
		s.Pass(time.Minute)
	}
}

func TestTrustHasItsLimits(t *testing.T) {
	p := usual
	p.TrustTime = time.Hour
	trusted := func() *Standing { return &Standing{Trust: For(time.Hour)} }
	if s := trusted(); fail(p, s, "100", MaxExcused+8) != Counted || s.Failures != 9 || fail(p, s, "100", 1) != Jailed {
		t.Errorf("guessing on one account: %+v", s)
	}
	s := trusted()
	for account := range 10 {
		fail(p, s, fmt.Sprint(account), 3)
	}
	if !s.Jail.Held {
		t.Error("a scan of ten accounts was not jailed")
	}
	if fail(p, trusted(), "", 10) != Jailed || fail(p, new(Standing), "100", 10) != Jailed {
		t.Error("failures with no account, or with no trust, were excused")
	}
}

func TestABacklogCountsAllButWhatASentenceHasPaidFor(t *testing.T) {
	step := func(s Standing, age time.Duration) Outcome { return usual.Step(&s, new(watchers.Event), age, Full{}) }
	releasedAMinuteAgo := Standing{Parole: Term{true, 40 * time.Minute, 19 * time.Minute}}
	got := []Outcome{
		step(Standing{}, 19*time.Minute), step(Standing{}, 21*time.Minute),
		step(releasedAMinuteAgo, 30*time.Second), step(releasedAMinuteAgo, 90*time.Second),
	}
	if want := []Outcome{Counted, Counted, Jailed, Ignored}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestATrustedSourceOnParoleGetsMaxCount(t *testing.T) {
	p := usual
	p.TrustTime = time.Hour
	s := &Standing{Trust: For(time.Hour), Parole: Term{true, 40 * time.Minute, 19 * time.Minute}}
	if fail(p, s, "", 9) != Counted || fail(p, s, "", 1) != Jailed || s.Jail.Length != 2*time.Hour {
		t.Errorf("%+v", s)
	}
}
