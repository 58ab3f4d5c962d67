package asban

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

func in(country, prefix string) standin.Network {
	return standin.Network{Prefix: prefix, Country: country}
}

func TestAFileForEachFamily(t *testing.T) {
	w := newWorld(t)
	ripe := w.PrefixURL
	w.useMMDB(standin.GeoLite2Country, in("NL", "198.51.100.0/24"), in("SE", "203.0.113.0/24"))
	w.useMMDB(standin.GeoLite2Country, in("NL", "2001:db8:1::/48"), in("SE", "2001:db8:2::/48"))
	w.PrefixURL, w.Never = ripe, w.groups("NL")
	w.ripe.Announce(1, "198.51.100.0/24", "192.0.2.0/24", "2001:db8:1::/48")
	w.sync(map[string]int{"1": 11})
	w.holds("192.0.2.0/24")

	w.groupBy("country")
	w.Limit = 1
	w.equal(w.sync(map[string]int{"203.0.113.1": 1, "2001:db8:2::1": 1}), "block SE, unblock AS1")
	w.holds("203.0.113.0/24 2001:db8:2::/48")

	standin.WriteMMDB(t, w.MMDB[1], standin.GeoLite2Country, in("SE", "2001:db8:2::/47"))
	w.sync(w.counts)
	w.holds("203.0.113.0/24 2001:db8:2::/47")
}

func TestTheEarlierFileWins(t *testing.T) {
	w := newWorld(t)
	w.useMMDB(standin.GeoLite2Country, in("NL", "203.0.113.0/26"), in("DE", "203.0.113.64/26"))
	w.useMMDB(standin.GeoLite2Country, in("SE", "203.0.113.0/24"))
	w.groupBy("country")
	w.sync(map[string]int{"SE": 11})
	w.holds("203.0.113.128/25")
}

func TestMergedEntries(t *testing.T) {
	w := newWorld(t)
	ripe := w.PrefixURL
	w.useMMDB(standin.GeoLite2Country, in("US", "32.0.0.0/6"), in("US", "8.0.0.0/6"), in("US", "2600::/12"), in("US", "128.0.0.0/1"))
	w.groupBy("country")
	for range 2 { // The second round reads the cache.
		w.sync(map[string]int{"US": 11})
		w.holds("8.0.0.0/7 11.0.0.0/8 32.0.0.0/6 2600::/12")
	}
	if strings.Count(w.log.String(), "128.0.0.0/1") != 1 {
		t.Errorf("logged %s", &w.log)
	}
	w.checkFails("")

	w.groupBy("asn")
	w.PrefixURL, w.Never = ripe, w.groups("US")
	w.ripe.Announce(1, "33.1.0.0/16", "2601::/32", "192.0.2.0/24")
	w.sync(map[string]int{"1": 11})
	w.holds("192.0.2.0/24")
}

func TestNeverSparesTheFamilyThatItsFilesLack(t *testing.T) {
	const v4, v6 = "203.0.113.0/24", "2001:db8:1::/48"
	for name, c := range map[string]struct{ never, known, lacks, blocked string }{
		"country, no IPv6": {"NL", "198.51.100.0/24", "IPv6", v4},
		"country, no IPv4": {"NL", "2001:db8:2::/48", "IPv4", v6},
		"AS, no IPv6":      {"AS2", "198.51.100.0/24", "IPv6", v4},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.useMMDB(standin.IPinfo, standin.Network{Prefix: c.known, ASN: 2, Country: "NL"})
			w.groupBy("/24")
			w.Limit, w.counts = 0, map[string]int{"203.0.113.1": 1, "2001:db8:1::1": 1}
			w.checkFails("")
			w.sync(w.counts)
			w.holds(v4 + " " + v6)

			w.Never = w.groups(c.never)
			w.checkFails("for " + c.lacks)
			w.sync(w.counts)
			w.holds(c.blocked)
			if !strings.Contains(w.log.String(), "for "+c.lacks) {
				t.Errorf("logged %s", &w.log)
			}

			rig.Check(t, os.WriteFile(w.MMDB[0], []byte("half a download"), 0o600))
			w.syncFails(w.counts, "never cannot be honoured")
			w.holds(c.blocked)
		})
	}
}

func TestAnASLosesTheFamilyThatNeverCannotSpare(t *testing.T) {
	w := newWorld(t)
	ripe := w.PrefixURL
	w.useMMDB(standin.GeoLite2Country, in("NL", "198.51.100.0/24"))
	w.PrefixURL, w.Never = ripe, w.groups("NL")
	w.ripe.Announce(1, "192.0.2.0/24", "2001:db8:1::/48")
	w.sync(map[string]int{"1": 11})
	w.holds("192.0.2.0/24")
	if _, err := w.blocker().Add(t.Context(), netip.Addr{}, w.groups("2001:db8:2::/48")...); !strings.Contains(fmt.Sprint(err), "for IPv6") {
		t.Errorf("got %v", err)
	}

	w.MMDB = append(w.MMDB, standin.WriteMMDB(t, w.MMDB[0]+"6", standin.GeoLite2Country, in("NL", "2001:db8:3::/48")))
	w.checkFails("")
	w.sync(w.counts)
	w.holds("192.0.2.0/24 2001:db8:1::/48")
}

func TestCheckFindsACountryThatNoFileHas(t *testing.T) {
	w := newWorld(t)
	w.useMMDB(standin.GeoLite2Country, in("GB", "198.51.100.0/24"), in("GB", "2001:db8:1::/48"))
	w.groupBy("country")
	w.Never = w.groups("GB", "UK")
	w.checkFails("never lists UK")
}

// checkFails expects CheckPrefixes to say a text in its error, or to pass if that is empty.
func (w *world) checkFails(want string) {
	w.Helper()
	if _, err := w.blocker().CheckPrefixes(w.Context()); (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		w.Errorf("check gives %v, want %q", err, want)
	}
}
