package ladder

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"autoban/watchers"
)

// documented is findtime as fail2ban's manual has it: all failures since the last ban, each with its time.
type documented []time.Duration

func (d *documented) fail(now, findTime time.Duration) int {
	*d = append(slices.DeleteFunc(*d, func(at time.Duration) bool { return now-at >= findTime }), now)
	return len(*d)
}

// actual is what fail2ban 1.0 does: it scales one count to the length of findtime.
type actual struct {
	count       float64
	first, last time.Duration
}

func (a *actual) bans(now, findTime time.Duration, maxRetry int) bool {
	if a.count == 0 || now-a.last >= findTime {
		*a = actual{first: now}
	}
	if covered := now - a.first; covered > findTime {
		a.count, a.first = math.RoundToEven(a.count/covered.Seconds()*findTime.Seconds()), now-findTime
	}
	a.count, a.last = a.count+1, now
	if a.count < float64(maxRetry) {
		return false
	}
	a.count = 0
	return true
}

func TestAWindowIsNeverStricterThanFail2ban(t *testing.T) {
	var ours, justified int
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		findTime := []time.Duration{2 * time.Second, 10 * time.Minute, 7 * 24 * time.Hour}[seed%3]
		p := Policy{MaxCount: 1 + random.IntN(12), WatchTime: findTime, JailTime: findTime, MaxJailTime: findTime, NoParole: true, Window: true}
		usualGap := float64(findTime) / float64(p.MaxCount) * (0.2 + 2*random.Float64())
		var (
			s       Standing
			manual  documented
			program actual
			now     time.Duration
		)
		for range 100 {
			gap := time.Duration(random.ExpFloat64() * usualGap).Truncate(time.Millisecond)
			gap += max(s.Jail.Left, 0) // A client that is banned makes no failures.
			now += gap
			s.Pass(gap)
			count, allowed := 1+random.IntN(8)/6*random.IntN(4), false
			for i := 0; i < count && !allowed; i++ {
				inWindow := manual.fail(now, findTime)
				allowed = program.bans(now, findTime, p.MaxCount) && inWindow >= p.MaxCount
				if allowed {
					count = i + 1
					justified++
				}
			}
			if p.Step(&s, &watchers.Event{Count: count}, 0, Full{}) == Jailed {
				ours++
				manual = nil
				if !allowed {
					t.Fatalf("seed %d: jailed at %v, where fail2ban does not ban", seed, now)
				}
			}
			if len(s.Recent) > maxRecent || s.Parole.Held {
				t.Fatalf("seed %d: got %+v", seed, s)
			}
		}
	}
	t.Logf("%d of the %d bans that both models allow", ours, justified)
	if ours < 10000 || ours < justified*9/10 {
		t.Error("that is too lenient")
	}
}

func TestAFailureFromABacklogCountsAtItsOwnTime(t *testing.T) {
	p := Policy{MaxCount: 3, WatchTime: time.Minute, JailTime: time.Hour, MaxJailTime: time.Hour, NoParole: true, Window: true}
	var s Standing
	p.Step(&s, &watchers.Event{}, 0, Full{})
	p.Step(&s, &watchers.Event{}, 50*time.Second, Full{})
	s.Pass(20 * time.Second)
	if got := p.Step(&s, &watchers.Event{}, 0, Full{}); got != Counted {
		t.Errorf("got outcome %d", got)
	}
}

func TestIncrementsLengthenSentencesButLowerNoLimit(t *testing.T) {
	p := Policy{
		MaxCount: 2, WatchTime: time.Minute, JailTime: time.Minute, MaxJailTime: time.Hour, NoParole: true, Window: true,
		Increments: &Increments{Sentences: []time.Duration{time.Minute, 5 * time.Minute}, Memory: time.Hour},
	}
	var s Standing
	for i, want := range []time.Duration{1, 1, 5, 5, 1} {
		if i == 4 {
			s.Pass(70 * time.Minute)
		}
		first, second := p.Step(&s, &watchers.Event{}, 0, Full{}), p.Step(&s, &watchers.Event{}, 0, Full{})
		if first != Counted || second != Jailed || s.Jail.Length != want*time.Minute {
			t.Fatalf("sentence %d: got %d, %d and %+v", i+1, first, second, s)
		}
		s.Pass(s.Jail.Length)
	}
}

func FuzzWindow(f *testing.F) {
	f.Add("2.rs.1.rs.1.0", 3, 5)
	f.Fuzz(func(t *testing.T, recent string, count, limit int) {
		p := Policy{MaxCount: min(limit, math.MaxInt32), WatchTime: time.Hour, JailTime: time.Hour, MaxJailTime: time.Hour, Window: true}
		s := Standing{Watch: For(time.Hour), Recent: recent}
		p.Step(&s, &watchers.Event{Count: count}, 0, Full{})
		if len(s.Recent) > maxRecent || s.Failures < 0 {
			t.Errorf("got %+v", s)
		}
	})
}
