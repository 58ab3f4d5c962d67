package accounts

import (
	"net/netip"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/watchers"
)

// A site is a book with a strict policy and a clock. Sources go by number.
type site struct {
	Book
	t      *testing.T
	policy *policies.Policy
	now    time.Time
}

func newSite(t *testing.T) *site {
	policy := &policies.Policy{Policy: ladder.Policy{TrustTime: day}, OfficeSize: 3, Strict: true, Bait: map[string]bool{"root": true}}
	return &site{t: t, policy: policy, now: time.Unix(1<<31, 0)}
}

func source(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32)
}

func (s *site) pass(d time.Duration) { s.now = s.now.Add(d) }

type option func(*Attempt)

func unknown(a *Attempt)  { a.Unknown = true }
func repeated(a *Attempt) { a.Repeated = true }
func retry(a *Attempt)    { a.Part = watchers.Retry }
func opening(a *Attempt)  { a.Part = watchers.Opening }
func byKey(a *Attempt)    { a.Passwordless = true }
func known(a *Attempt)    { a.Known = true }
func pardoned(a *Attempt) { a.Pardoned = func(time.Time) bool { return true } }

func (s *site) assess(kind watchers.Kind, from int, name string, options []option) Assessment {
	a := Attempt{
		Event: &watchers.Event{Kind: kind, Account: name}, Policies: []*policies.Policy{s.policy}, Policy: s.policy, Source: source(from), At: s.now,
	}
	for _, change := range options {
		change(&a)
	}
	result := s.Assess(a)
	if result.Login.Source.IsValid() {
		s.Put(result.Login)
	}
	return result
}

// fail makes one failure on each of some names, and returns what came of the last.
func (s *site) fail(from int, names string, options ...option) (last Assessment) {
	for name := range strings.SplitSeq(names, " ") {
		last = s.assess(watchers.Failure, from, name, options)
	}
	return last
}

func (s *site) login(from int, names string, options ...option) (last Assessment) {
	for name := range strings.SplitSeq(names, " ") {
		last = s.assess(watchers.Success, from, name, options)
	}
	return last
}

// attack has some strangers fail once each, and returns how many attacks began.
func (s *site) attack(name string, strangers int) (begun int) {
	for i := range strangers {
		if s.fail(1000+i, name).AttackBegins {
			begun++
		}
	}
	return begun
}

func (s *site) isCustomer(from int) bool {
	_, is := s.Customer(source(from), s.now)
	return is
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestALoginMakesACustomerForThirtyDays(t *testing.T) {
	s := newSite(t)
	first := s.login(1, "101").Login.First
	s.pass(day)
	login := s.login(1, "101").Login
	equal(t, login.First, first)
	equal(t, login.Last, s.now)
	equal(t, s.isCustomer(2), false)
	s.pass(Memory - time.Second)
	equal(t, s.isCustomer(1), true)
	s.pass(time.Second)
	equal(t, s.isCustomer(1), false)
	equal(t, s.login(1, "101").Login.First, s.now)
}

func TestWhatIsNoLogin(t *testing.T) {
	s := newSite(t)
	s.login(1, "", known, byKey)
	s.login(2, "101", func(a *Attempt) { a.Rule = &watchers.Rule{} })
	s.policy.TrustTime = 0
	s.login(3, "101")
	equal(t, len(s.Logins(s.now, func(*Login) bool { return true })), 0)
}

func TestThreeAccountsWithinTrustTimeMakeAnOffice(t *testing.T) {
	s := newSite(t)
	s.login(1, "101 101 102 ") // The last has no name.
	equal(t, s.fail(1, "x").Office, false)
	s.pass(day - time.Second)
	s.login(1, "103")
	equal(t, s.fail(1, "x").Office, true)
	equal(t, s.fail(2, "x").Office, false)
	for size, want := range map[int]bool{0: false, 2: true, 4: false} {
		s.policy.OfficeSize = size
		equal(t, s.fail(1, "x").Office, want)
	}
	s.policy.OfficeSize = 3
	equal(t, s.fail(1, "x", func(a *Attempt) { a.Policy = &policies.Policy{Name: "ssh", OfficeSize: 3} }).Office, true)
	s.pass(time.Second)
	equal(t, s.fail(1, "x").Office, false)
}

func TestDoubts(t *testing.T) {
	noName := func(a *Attempt) { a.Reason = "password" }
	for name, c := range map[string]struct {
		before func(*site)
		login  []option
		want   Doubt
	}{
		"two attempts":              {before: func(s *site) { s.fail(1, "101 101") }},
		"three attempts":            {before: func(s *site) { s.fail(1, "101 101 101") }, want: AfterAttempts},
		"three on one line":         {before: func(s *site) { s.fail(1, "101", func(a *Attempt) { a.Count = 3 }) }, want: AfterAttempts},
		"three of another source":   {before: func(s *site) { s.fail(2, "101 101 101") }},
		"three almost a day ago":    {before: func(s *site) { s.fail(1, "101 101 101"); s.pass(day - time.Second) }, want: AfterAttempts},
		"three a day ago":           {before: func(s *site) { s.fail(1, "101 101 101"); s.pass(day) }},
		"three and a key":           {before: func(s *site) { s.fail(1, "101 101 101") }, login: []option{byKey}},
		"three and trust":           {before: func(s *site) { s.fail(1, "101 101 101") }, login: []option{known}},
		"three and a pardon":        {before: func(s *site) { s.fail(1, "101 101 101") }, login: []option{pardoned}},
		"three of a customer":       {before: func(s *site) { s.login(1, "102"); s.fail(1, "101 101 101") }},
		"three with no name logged": {before: func(s *site) { s.fail(1, "  ", noName) }, want: AfterAttempts},
		"three probes":              {before: func(s *site) { s.fail(1, "  ") }},
		"three keep-alives":         {before: func(s *site) { s.fail(1, "  ", unknown, opening) }},
		"a phone's rounds":          {before: func(s *site) { s.fail(1, "101"); s.fail(1, "101 101 101", repeated) }},
		"a phone's retries":         {before: func(s *site) { s.fail(1, "101"); s.fail(1, "101 101 101", retry) }},
		"two others":                {before: func(s *site) { s.fail(1, "a a a b 101") }},
		"three others":              {before: func(s *site) { s.fail(1, "a b c") }, want: AfterOthers},
		"three anonymous":           {before: func(s *site) { s.fail(1, "  ", unknown) }, want: AfterOthers},
		"four attackers":            {before: func(s *site) { s.attack("101", 4) }},
		"five attackers":            {before: func(s *site) { s.attack("101", 5) }, want: DuringAttack},
		"five attackers of another": {before: func(s *site) { s.attack("102", 5) }},
		"five attackers a day ago":  {before: func(s *site) { s.attack("101", 5); s.pass(day) }},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			c.before(s)
			got := s.login(1, "101", c.login...)
			equal(t, got.Doubt, c.want)
			equal(t, got.Doubted, c.want != "")
			equal(t, s.isCustomer(1), c.want == "")
		})
	}
}

func TestADoubtLastsADayAndCoversTheSource(t *testing.T) {
	s := newSite(t)
	s.fail(1, "101 101 101")
	s.login(1, "101")
	s.pass(day - time.Second)
	again := s.login(1, "101 102 103")
	equal(t, again.Doubted, true)
	equal(t, again.Doubt, "")
	equal(t, s.fail(1, "x").Office, false)
	s.pass(time.Second)
	equal(t, s.login(1, "101").Doubted, false)
	equal(t, s.fail(1, "x").Office, false)
}

func TestAnEndlessAttackDoesNotKeepTheOwnerAStranger(t *testing.T) {
	s := newSite(t)
	s.attack("root", 5)
	equal(t, s.login(1, "root").Doubt, DuringAttack)
	equal(t, s.fail(1, "root").Rule, "")
	s.pass(day)
	s.attack("root", 5)
	equal(t, s.login(1, "root").Doubted, false)
	equal(t, s.login(2, "root").Doubt, DuringAttack)
}

func TestAnAttackIsToldOnceIfTheAccountLogsIn(t *testing.T) {
	s := newSite(t)
	s.login(1, "101")
	equal(t, s.attack("102", 9), 0)
	equal(t, s.attack("101", 4), 0)
	equal(t, s.attack("101", 4), 0)
	equal(t, s.fail(1, "101").AttackBegins, false)
	equal(t, s.fail(2, "101", known).AttackBegins, false)
	equal(t, s.attack("101", 5), 1)
	equal(t, s.attack("101", 200), 0)
	s.pass(day)
	equal(t, s.attack("101", 200), 1)
}

func TestTyposThatAreMendedMakeNoAttack(t *testing.T) {
	s := newSite(t)
	for from := range 9 {
		equal(t, s.fail(from, "101").AttackBegins, false)
		equal(t, s.login(from, "101").Doubted, false)
	}
}

func TestStrictRules(t *testing.T) {
	for name, c := range map[string]struct {
		last func(*site) Assessment
		want Rule
	}{
		"bait":                    {func(s *site) Assessment { return s.fail(1, "root") }, Bait},
		"bait in capitals":        {func(s *site) Assessment { return s.fail(1, "Root") }, Bait},
		"bait that logs in":       {func(s *site) Assessment { s.login(2, "root"); return s.fail(1, "root") }, ""},
		"capitals, and logs in":   {func(s *site) Assessment { s.login(2, "root"); return s.fail(1, "Root") }, ""},
		"bait that once did":      {func(s *site) Assessment { s.login(2, "root"); s.pass(Memory); return s.fail(1, "root") }, Bait},
		"bait, by a customer":     {func(s *site) Assessment { s.login(1, "101"); return s.fail(1, "root") }, ""},
		"bait, by the trusted":    {func(s *site) Assessment { return s.fail(1, "root", known) }, ""},
		"two unknown names":       {func(s *site) Assessment { return s.fail(1, "a b a b", unknown) }, ""},
		"three unknown names":     {func(s *site) Assessment { return s.fail(1, "a b c", unknown) }, UnknownNames},
		"three known names":       {func(s *site) Assessment { return s.fail(1, "a b c") }, ""},
		"three with no names":     {func(s *site) Assessment { return s.fail(1, "  ", unknown) }, ""},
		"the third a day later":   {func(s *site) Assessment { s.fail(1, "a b", unknown); s.pass(day); return s.fail(1, "c", unknown) }, ""},
		"the third after pardon":  {func(s *site) Assessment { s.fail(1, "a b", unknown); return s.fail(1, "c", unknown, pardoned) }, ""},
		"attacked, once":          {func(s *site) Assessment { s.attack("101", 5); return s.fail(1, "101") }, ""},
		"attacked, twice":         {func(s *site) Assessment { s.attack("101", 5); return s.fail(1, "101 101") }, Attacked},
		"attacked, a phone's own": {func(s *site) Assessment { s.attack("101", 5); s.fail(1, "101"); return s.fail(1, "101", repeated) }, ""},
		"four strangers, twice":   {func(s *site) Assessment { s.attack("101", 3); return s.fail(1, "101 101") }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			got := c.last(newSite(t))
			equal(t, got.Rule, c.want)
			equal(t, got.Strict, c.want != "")
			normal := newSite(t)
			normal.policy.Strict = false
			equal(t, c.last(normal).Strict, false)
		})
	}
}

func TestNoBaitIsANumber(t *testing.T) {
	for _, name := range DefaultBait() {
		if strings.Trim(name, "0123456789") == "" || name != strings.ToLower(name) {
			t.Errorf("%q is a number, or has capitals", name)
		}
	}
}

func TestACustomersStalePhoneIsKnownElsewhere(t *testing.T) {
	s := newSite(t)
	s.login(1, "101")
	key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Excuse}, Net: source(1), Account: ladder.AccountKey("119")}
	s.Added(nftstate.Element{Key: key, Left: day}, s.now)
	equal(t, s.fail(2, "119").Stale, false) // It has failed only once there.
	s.Added(nftstate.Element{Key: key, Left: day, Comment: nftstate.Note{Account: "119"}.String()}, s.now)
	equal(t, s.fail(2, "119").Stale, true)
	equal(t, s.fail(2, "118").Stale, false)
	s.attack("119", 5)
	equal(t, s.fail(2, "119").Stale, false)
}

func TestLoginsComeBackFromTheirElements(t *testing.T) {
	const name = "a\"b\"\nfirst=1"
	s := newSite(t)
	good := s.login(1, name).Login
	s.fail(2, "102 102 102")
	guessed := s.login(2, "102").Login

	restarted := newSite(t)
	restarted.pass(time.Hour)
	restarted.Load([]nftstate.Element{good.Element(restarted.now), guessed.Element(restarted.now)}, restarted.now)
	logins := restarted.Logins(restarted.now, func(l *Login) bool { return l.Is(name) })
	equal(t, len(logins), 1)
	equal(t, logins[0].Last.Equal(good.Last) && logins[0].First.Equal(good.First), true)
	equal(t, restarted.login(2, "102").Doubted, true)
	equal(t, restarted.isCustomer(1), true)

	restarted.Deleted(good.Element(restarted.now).Key)
	equal(t, restarted.isCustomer(1), false)
}

func TestAMillionNamesAreBoundedAndHideNoAttack(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	s := newSite(t)
	s.login(1, "101")
	s.attack("101", 4)
	before, padding := heap(), strings.Repeat("x", 100)
	for i := range 1_000_000 {
		s.fail(2000+i/maxTried, strconv.Itoa(i)+padding, unknown)
	}
	grown := heap() - before
	t.Logf("the heap grew by %.1f MB", float64(grown)/1e6)
	if grown > 20e6 {
		t.Errorf("the heap grew by %d bytes", grown)
	}
	equal(t, s.fail(2, "101").AttackBegins, true)
}
