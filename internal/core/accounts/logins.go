// Package accounts tells customers from strangers. It knows who has logged in from where, which the kernel's login
// sets store, and keeps bounded counts of failures by account in memory. Losing those only delays a sentence or an alert.
//
// All is a function of the events and their times, so that the judge and scan run the same code.
package accounts

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/core/ladder"
	"autoban/nftstate"
)

const (
	// Memory is how long a login is remembered.
	Memory = 30 * duration.Day
	// day is how long a failure counts here, and how long a doubted login earns no trust.
	day = duration.Day
)

// A Login says that an account has logged in from a source. Its JSON is an interface.
type Login struct {
	Policy  string       `json:"-"`
	Source  netip.Prefix `json:"-"`
	Account string       `json:"account"` // a client's text, cut if it is long; empty if the server names none
	First   time.Time    `json:"first"`
	Last    time.Time    `json:"last"`
	// Doubted is until when it earns no trust, since the password may have been guessed. A later login clears it.
	Doubted time.Time `json:"doubted_until,omitzero"`

	key uint32 // of the whole name
}

// Element returns the login as the kernel holds it at some time.
func (l Login) Element(now time.Time) nftstate.Element {
	return nftstate.Element{
		Key:     nftstate.Key{Set: nftstate.Set{Role: nftstate.Login, Policy: l.Policy}, Net: l.Source, Account: l.key},
		Timeout: Memory, Left: Memory - max(now.Sub(l.Last), 0),
		Comment: nftstate.Note{Since: l.First, Doubted: l.Doubted, Account: l.Account}.String(),
	}
}

// Elements returns the login's, and that of its source as a customer unless it is doubted.
func (l Login) Elements(now time.Time) []nftstate.Element {
	login := l.Element(now)
	if !l.Doubted.IsZero() {
		return []nftstate.Element{login}
	}
	customer := nftstate.Key{Set: nftstate.Set{Role: nftstate.Customer, Policy: l.Policy}, Net: l.Source}
	return []nftstate.Element{login, {Key: customer, Timeout: login.Timeout, Left: login.Left}}
}

// NewLogin returns one that has happened once.
func NewLogin(policy string, source netip.Prefix, account string, at time.Time) Login {
	return Login{Policy: policy, Source: source, Account: account, First: at, Last: at, key: ladder.AccountKey(account)}
}

// LoginOf reads an element of a login set.
func LoginOf(e nftstate.Element, now time.Time) Login {
	note, last := e.Note(), now.Add(-e.Age())
	return Login{e.Set.Policy, e.Net, note.Account, cmp.Or(note.Since, last), last, note.Doubted, e.Account}
}

func (l *Login) isCustomers(now time.Time) bool {
	return l.Doubted.IsZero() && now.Sub(l.Last) < Memory
}

// An account is a name in one policy.
type account struct {
	policy string
	key    uint32
}

// A Book is safe for concurrent use. The zero value is empty.
type Book struct {
	mu sync.Mutex // guards the rest

	// These index the login and excuse sets, which cannot be asked by source or by account.
	bySource map[netip.Prefix][]Login
	places   map[netip.Prefix]map[account]int       // in bySource, for the sources with too many logins to search
	lastUsed map[account]time.Time                  // its latest login, doubted or not
	excused  map[account]map[netip.Prefix]time.Time // until when it is known to fail from a trusted source

	failures failureCounts
}

// Put takes in a login that has been written to the kernel.
func (b *Book) Put(l Login) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.putLocked(l)
}

func (b *Book) putLocked(l Login) {
	if b.bySource == nil {
		b.bySource, b.lastUsed = map[netip.Prefix][]Login{}, map[account]time.Time{}
	}
	l.Account = cut(l.Account)
	if old := b.findLocked(l.Source, account{l.Policy, l.key}); old != nil {
		*old = l
	} else {
		b.bySource[l.Source] = append(b.bySource[l.Source], l)
		b.placeLocked(l.Source)
	}
	if a := (account{l.Policy, l.key}); l.Last.After(b.lastUsed[a]) {
		b.lastUsed[a] = l.Last
	}
}

// maxSearched is the most logins of one source that are searched one by one. A proxy may have all that there are.
const maxSearched = 32

// placeLocked notes the places of the logins that have been appended.
func (b *Book) placeLocked(source netip.Prefix) {
	logins := b.bySource[source]
	if len(logins) <= maxSearched {
		return
	}
	if b.places == nil {
		b.places = map[netip.Prefix]map[account]int{}
	}
	if b.places[source] == nil {
		b.places[source] = map[account]int{}
	}
	places := b.places[source]
	for i := len(places); i < len(logins); i++ {
		places[account{logins[i].Policy, logins[i].key}] = i
	}
}

func (b *Book) findLocked(source netip.Prefix, a account) *Login {
	logins := b.bySource[source]
	if len(logins) > maxSearched {
		if i, found := b.places[source][a]; found {
			return &logins[i]
		}
		return nil
	}
	for i := range logins {
		if logins[i].key == a.key && logins[i].Policy == a.policy {
			return &logins[i]
		}
	}
	return nil
}

// Added takes in an element of any set that has been written.
func (b *Book) Added(e nftstate.Element, now time.Time) {
	if !e.Set.Role.ByAccount() {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.addLocked(e, now)
}

func (b *Book) addLocked(e nftstate.Element, now time.Time) {
	if e.Set.Role == nftstate.Login {
		b.putLocked(LoginOf(e, now))
		return
	}
	if e.Note().Account == "" { // It has failed only once.
		return
	}
	a := account{e.Set.Policy, e.Account}
	if b.excused == nil {
		b.excused = map[account]map[netip.Prefix]time.Time{}
	}
	if b.excused[a] == nil {
		b.excused[a] = map[netip.Prefix]time.Time{}
	}
	b.excused[a][e.Net] = now.Add(cmp.Or(e.Left, e.Timeout))
}

// Deleted is the reverse of Added.
func (b *Book) Deleted(key nftstate.Key) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a := account{key.Set.Policy, key.Account}
	switch key.Set.Role {
	case nftstate.Excuse:
		delete(b.excused[a], key.Net)
	case nftstate.Login:
		if l := b.findLocked(key.Net, a); l != nil {
			l.Last = time.Time{} // The next Load drops it.
		}
	default:
	}
}

// Load replaces the index by the elements of the login and excuse sets, as they were at some time. What has been
// written since stays.
func (b *Book) Load(elements []nftstate.Element, read time.Time) {
	var fresh Book
	for _, e := range elements {
		fresh.addLocked(e, read)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, logins := range b.bySource {
		for _, l := range logins {
			// The kernel's element is renewed seldom, so the index may know of a later login.
			if held := fresh.findLocked(l.Source, account{l.Policy, l.key}); l.Last.After(read) || held != nil && l.Last.After(held.Last) {
				fresh.putLocked(l)
			}
		}
	}
	b.bySource, b.lastUsed, b.excused = fresh.bySource, fresh.lastUsed, fresh.excused
	b.places = fresh.places
	b.failures.forgetUnused(b.lastUsed)
}

// Logins returns those of the last 30 days for which keep is true, the latest first.
func (b *Book) Logins(now time.Time, keep func(*Login) bool) (logins []Login) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, all := range b.bySource {
		for i := range all {
			if now.Sub(all[i].Last) < Memory && keep(&all[i]) {
				logins = append(logins, all[i])
			}
		}
	}
	slices.SortFunc(logins, func(a, b Login) int { return b.Last.Compare(a.Last) })
	return logins
}

// LoginsOf returns one account's under one policy.
func (b *Book) LoginsOf(policy, name string, now time.Time) []Login {
	key := ladder.AccountKey(name)
	return b.Logins(now, func(l *Login) bool { return l.key == key && l.Policy == policy })
}

// LogsIn reports whether an account has a login that is not doubted. It takes one lookup.
func (b *Book) LogsIn(policy, name string, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return name != "" && b.logsInLocked(account{policy, ladder.AccountKey(name)}, now)
}

// Is reports whether the login is an account's.
func (l *Login) Is(account string) bool { return l.key == ladder.AccountKey(account) }

// Customer reports whether a source has logged in under any policy, and names its accounts.
func (b *Book) Customer(source netip.Prefix, now time.Time) (accounts []string, isCustomer bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range b.bySource[source] {
		if l.isCustomers(now) {
			isCustomer = true
			accounts = append(accounts, l.Account)
		}
	}
	slices.Sort(accounts)
	return slices.DeleteFunc(slices.Compact(accounts), func(name string) bool { return name == "" }), isCustomer
}

func (b *Book) isCustomerLocked(source netip.Prefix, now time.Time) bool {
	logins := b.bySource[source]
	for i := range logins {
		if logins[i].isCustomers(now) {
			return true
		}
	}
	return false
}

func (b *Book) logsInLocked(a account, now time.Time) bool { return now.Sub(b.lastUsed[a]) < Memory }

// isStaleLocked reports whether a device is known to keep failing on an account at some customer other than this source.
func (b *Book) isStaleLocked(a account, here netip.Prefix, now time.Time) bool {
	for source, until := range b.excused[a] {
		if source != here && until.After(now) && b.isCustomerLocked(source, now) {
			return true
		}
	}
	return false
}

// cut bounds what a client's text takes, and lets go of the line that it may be part of.
func cut(name string) string {
	const most = 80
	return strings.Clone(name[:min(len(name), most)])
}
