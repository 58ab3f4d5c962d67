package calls

import (
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/core/accounts"
)

// newTime is how long an address is new for an account.
const newTime = duration.Day

// Addresses tell where the accounts of one policy log in from. No event ties a call to an address.
type Addresses struct {
	Book   *accounts.Book
	Policy string
}

// logins returns an account's, in the order of their first times.
func (a Addresses) logins(account string, now time.Time) []accounts.Login {
	logins := a.Book.LoginsOf(a.Policy, account, now)
	slices.SortFunc(logins, func(a, b accounts.Login) int { return a.First.Compare(b.First) })
	return logins
}

// LogsIn reports whether an endpoint has, and so is a phone's and no carrier's.
func (a Addresses) LogsIn(account string) bool { return a.Book.LogsIn(a.Policy, account, time.Now()) }

// Newest returns the last address to have appeared for an account. It is not valid if there is none.
func (a Addresses) Newest(account string, now time.Time) netip.Prefix {
	logins := a.logins(account, now)
	if len(logins) == 0 {
		return netip.Prefix{}
	}
	return logins[len(logins)-1].Source
}

// newOnes returns the logins from addresses that are new for an account that has an older one.
func (a Addresses) newOnes(account string, now time.Time) []accounts.Login {
	logins := a.logins(account, now)
	return slices.DeleteFunc(logins[min(1, len(logins)):], func(l accounts.Login) bool { return now.Sub(l.First) >= newTime })
}

// IsNew reports whether an account that has an older address has logged in from a new one.
func (a Addresses) IsNew(account string, now time.Time) bool { return len(a.newOnes(account, now)) > 0 }

// Thief returns the address that is plainly a thief's: the account's only new one, in use, and no other account's.
func (a Addresses) Thief(account string, now time.Time) (netip.Prefix, bool) {
	fresh := a.newOnes(account, now)
	if len(fresh) != 1 || now.Sub(fresh[0].Last) > time.Hour {
		return netip.Prefix{}, false
	}
	source := fresh[0].Source
	others := a.Book.Logins(now, func(l *accounts.Login) bool { return l.Source == source && !l.Is(account) })
	return source, len(others) == 0
}
