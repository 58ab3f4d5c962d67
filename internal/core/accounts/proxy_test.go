package accounts

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"autoban/nftstate"
)

func TestEachLoginOfAProxyIsKeptOnce(t *testing.T) {
	const count = 3 * maxSearched
	proxy, now := netip.MustParsePrefix("192.0.2.1/32"), time.Now()
	var book Book
	var elements []nftstate.Element
	for i := range count {
		login := NewLogin("", proxy, strconv.Itoa(i), now.Add(-time.Hour))
		book.Put(login)
		elements = append(elements, login.Element(now))
	}
	slices.Reverse(elements)
	book.Load(elements, now)
	for i := range count {
		book.Put(NewLogin("", proxy, strconv.Itoa(i), now))
	}
	names, _ := book.Customer(proxy, now)
	logins := book.Logins(now, func(*Login) bool { return true })
	if len(names) != count || len(logins) != count || !logins[count-1].Last.Equal(now) {
		t.Errorf("%d names, and the logins %v", len(names), logins)
	}
}
