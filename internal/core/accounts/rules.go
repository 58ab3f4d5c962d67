package accounts

import (
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/watchers"
)

// A Rule is one of those by which strangers = strict jails sooner. It is a word of a jail's comment.
type Rule string

// The rules.
const (
	Bait         Rule = "bait"     // the first failure on a name that guessers try, and that has not logged in here
	UnknownNames Rule = "names"    // the third different unknown name in a day
	Attacked     Rule = "attacked" // the second failed attempt on an account that is under attack
)

// Explain words a rule for a person.
func (r Rule) Explain() string {
	switch r {
	case Bait:
		return "a stranger failed on a bait name"
	case UnknownNames:
		return "a stranger tried three different unknown names"
	case Attacked:
		return "a stranger failed twice on an account that is under attack"
	}
	return string(r)
}

// A Doubt says why a login may follow from a guess, in a clause.
type Doubt string

// The doubts.
const (
	AfterAttempts Doubt = "it followed three or more failed attempts on that account"
	AfterOthers   Doubt = "it followed failures on three other accounts"
	DuringAttack  Doubt = "it came while that account is under attack"
)

// An Attempt is an event, with what its caller knows of it.
type Attempt struct {
	*watchers.Event
	Policies []*policies.Policy // all of them
	Policy   *policies.Policy
	Source   netip.Prefix
	At       time.Time
	// Known says that the source is no stranger although it may not have logged in: it is trusted, spared or whitelisted.
	Known bool
	// Pardoned, if not nil, reports whether the source has been freed since some time.
	Pardoned func(since time.Time) bool
}

// An Assessment is what the accounts say of an event.
type Assessment struct {
	ladder.Circumstances
	Rule         Rule  // that makes it Strict
	Doubt        Doubt // if this login is the first of its source to be Doubted
	AttackBegins bool  // on an account that logs in here
	Login        Login // what is to be remembered of a success; Put it once that is done
}

// Assess counts an event. Call it once for each, in order.
func (b *Book) Assess(a Attempt) (result Assessment) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.Kind != watchers.Success {
		result.Office = b.isOfficeLocked(a)
	}
	switch {
	case a.Policy.TrustTime == 0 || a.Rule != nil:
	case a.Known && a.Passwordless && a.Account == "": // It says nothing new. autoban's own manager login is such.
	case a.Kind == watchers.Success:
		b.assessLoginLocked(a, &result)
	case a.Kind == watchers.Failure && a.triesAccount():
		b.assessFailureLocked(a, &result)
	}
	return result
}

// triesAccount is false of a probe or a keep-alive. Some servers do not say whose password was wrong.
func (a Attempt) triesAccount() bool {
	return a.Account != "" || a.Part != watchers.Opening && (a.Unknown || a.Reason == "password")
}

// isOfficeLocked looks at the logins of every policy, since a ban by one may cut off the customers of another.
func (b *Book) isOfficeLocked(a Attempt) bool {
	logins := b.bySource[a.Source]
	if a.Policy.OfficeSize == 0 || len(logins) < a.Policy.OfficeSize {
		return false
	}
	for _, p := range a.Policies {
		names := make([]string, 0, 8)
		for i := range logins {
			l := &logins[i]
			if l.Policy != p.Name || l.Account == "" || !l.Doubted.IsZero() || a.At.Sub(l.Last) >= p.TrustTime {
				continue
			}
			// A mail server may take one password for bob, Bob and BOB.
			if !slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, l.Account) }) {
				names = append(names, l.Account)
			}
			if len(names) == a.Policy.OfficeSize {
				return true
			}
		}
	}
	return false
}

func (a Attempt) current(t *tries) *tries {
	if len(t.list) > 0 && a.Pardoned != nil && a.Pardoned(t.updated) {
		t.list = nil
	}
	t.expire(a.At)
	return t
}

func (b *Book) assessFailureLocked(a Attempt, result *Assessment) {
	name := account{a.Policy.Name, ladder.AccountKey(a.Account)}
	tried := a.current(b.failures.tries.use(offender{name.policy, a.Source}))
	try, count := tried.use(name.key, a.At), int32(min(max(a.Count, 1), math.MaxInt16))
	try.failures = min(try.failures, math.MaxInt32-count) + count
	try.unknown, try.unnamed = try.unknown || a.Unknown, a.Account == ""
	if a.Part != watchers.Retry && !a.Repeated {
		try.attempts = min(try.attempts+count, math.MaxInt16)
	}
	if try.unnamed {
		return
	}
	logsIn := b.logsInLocked(name, a.At)
	target := b.failures.useTarget(name, logsIn)
	if target.name == "" {
		target.name = cut(a.Account)
	}
	stale := b.isStaleLocked(name, a.Source, a.At)
	if a.Known || b.isCustomerLocked(a.Source, a.At) {
		result.Stale = stale
		return
	}
	target.told = target.told && target.isAttacked(a.At)
	target.visitedBy(a.Source, a.At)
	attacked := target.isAttacked(a.At)
	result.AttackBegins = attacked && logsIn && !target.told
	target.told = target.told || result.AttackBegins
	// Amid guessers, the phone is the one that only repeats itself, but for its first attempt and one after its sentence.
	result.Stale = stale && (!attacked || try.attempts <= 2)
	switch {
	case !a.Policy.Strict || stale && !attacked:
	case !logsIn && b.isBaitLocked(a):
		result.Rule = Bait
	case a.Unknown && b.unknownNamesLocked(a, tried) >= 3:
		result.Rule = UnknownNames
	case attacked && try.attempts >= 2:
		result.Rule = Attacked
	}
	result.Strict = result.Rule != ""
}

// isBaitLocked takes Admin for admin, both on the list and among the logins, since a keyboard may add the capital.
func (b *Book) isBaitLocked(a Attempt) bool {
	name := strings.ToLower(a.Account)
	return a.Policy.Bait[name] && !b.logsInLocked(account{a.Policy.Name, ladder.AccountKey(name)}, a.At)
}

func (b *Book) unknownNamesLocked(a Attempt, tried *tries) (names int) {
	for _, t := range tried.list {
		if t.unknown && !t.unnamed && !b.isStaleLocked(account{a.Policy.Name, t.key}, a.Source, a.At) {
			names++
		}
	}
	return names
}

func (b *Book) assessLoginLocked(a Attempt, result *Assessment) {
	login := NewLogin(a.Policy.Name, a.Source, a.Account, a.At)
	name := account{login.Policy, login.key}
	if old := b.findLocked(a.Source, name); old != nil && a.At.Sub(old.Last) < Memory {
		login.First = slices.MinFunc([]time.Time{old.First, a.At}, time.Time.Compare)
		login.Last = slices.MaxFunc([]time.Time{old.Last, a.At}, time.Time.Compare)
	}
	if !a.Known && !a.Passwordless && !b.isCustomerLocked(a.Source, a.At) {
		login.Doubted, result.Doubt = b.doubtLocked(a, name)
	}
	result.Login, result.Doubted = login, !login.Doubted.IsZero()
	if target := b.failures.target(name); target != nil && !result.Doubted {
		target.forget(a.Source)
	}
}

// doubtLocked returns until when a stranger's login earns no trust, and why if that is news.
func (b *Book) doubtLocked(a Attempt, name account) (until time.Time, why Doubt) {
	waited := false // for a day, as it must if the attack never ends
	for _, l := range b.bySource[a.Source] {
		if a.At.Sub(l.Last) >= Memory {
			continue
		}
		same := l.Policy == name.policy && l.key == name.key
		if l.Doubted.After(a.At) && (same || !b.isBystanderLocked(&l, a.At)) { // Otherwise a second stolen password would earn it.
			return l.Doubted, ""
		}
		waited = waited || same
	}
	var own, others int32
	if tried := b.failures.tries.peek(offender{name.policy, a.Source}); tried != nil {
		for _, t := range a.current(tried).list {
			if a.Part == watchers.Cancellation && t.key == ladder.AccountKey(a.Cancels) {
				t.attempts--
			}
			switch {
			case t.unnamed && t.unknown:
				others += t.attempts
			case t.unnamed, t.key == name.key:
				own += t.attempts
			case t.attempts > 0 && !b.isStaleLocked(account{name.policy, t.key}, a.Source, a.At):
				others++
			}
		}
	}
	switch {
	case own >= 3:
		why = AfterAttempts
	case others >= 3:
		why = AfterOthers
	case !waited && b.failures.target(name).isAttacked(a.At):
		why = DuringAttack
	default:
		return time.Time{}, ""
	}
	return a.At.Add(day), why
}

// isBystanderLocked reports whether a login's account is under attack by others alone. That casts no doubt on the
// source's other accounts: it may be an office at a new address.
func (b *Book) isBystanderLocked(l *Login, now time.Time) bool {
	tried := b.failures.tries.peek(offender{l.Policy, l.Source})
	if tried != nil && slices.ContainsFunc(tried.list, func(t try) bool { return t.key == l.key && isRecent(t.last, now) }) {
		return false
	}
	return b.failures.target(account{l.Policy, l.key}).isAttacked(now)
}
