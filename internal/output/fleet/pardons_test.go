package fleet

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"autoban/internal/core/policies"
	"autoban/nftstate"
)

var jailSet, sshJail = nftstate.Set{Role: nftstate.Jail}, nftstate.Set{Role: nftstate.Jail, Policy: "ssh"}

func enforcingConfig(t testing.TB) *Settings {
	return &Settings{Settings: &policies.Settings{StateFile: filepath.Join(t.TempDir(), "autoban.nft"), IPv6Prefix: 64}, Redis: &Redis{Enforce: true}}
}

func loaded(t testing.TB, c *Settings) *pardonLog {
	m := newPardonLog(c)
	if err := m.load(); err != nil {
		t.Fatal(err)
	}
	return m
}

func nth(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32)
}

func TestThePardonsOfTheFirstReleaseAreRead(t *testing.T) {
	m := loaded(t, &Settings{Settings: &policies.Settings{StateFile: "testdata/v1"}})
	source, at := netip.MustParsePrefix("203.0.113.1/32"), time.UnixMilli(1766332800000)
	if !m.voids(jailSet, source, at.Add(-time.Second)) || m.voids(jailSet, source, at.Add(time.Second)) || m.voids(jailSet, nth(1), at.Add(-time.Second)) ||
		!m.voids(sshJail, nth(1), at) || !m.hasObeyed("1766332810000-0") {
		t.Errorf("it has %v and %v", m.pardons, m.obeyed)
	}
}

func TestAPardonOfOneAddressCoversItsSource(t *testing.T) {
	c, before := enforcingConfig(t), time.Now().Add(-time.Second)
	if err := Pardon(c, []nftstate.Set{jailSet}, []netip.Prefix{netip.MustParsePrefix("2001:db8::7/128")}); err != nil {
		t.Fatal(err)
	} else if m := loaded(t, c); !m.voids(jailSet, netip.MustParsePrefix("2001:db8::/64"), before) {
		t.Errorf("it has %v", m.pardons)
	}
}

func TestThePardonLogIsBoundedAndKeepsWhatMatters(t *testing.T) {
	c, then := enforcingConfig(t), time.Now().Add(-time.Hour)
	m := newPardonLog(c)
	lines := append(m.pardon([]nftstate.Set{sshJail}, []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, then), m.obey("1-0"))
	const count = 2*maxPardons + 1
	for n := range count {
		lines = append(lines, m.pardon([]nftstate.Set{jailSet}, []netip.Prefix{nth(n)}, then.Add(time.Duration(n)*time.Millisecond))...)
	}
	if err := m.append(lines); err != nil {
		t.Fatal(err)
	}
	m, before := loaded(t, c), then.Add(-time.Second)
	if m.lines > maxPardons+1 || m.voids(jailSet, nth(0), before) || !m.voids(jailSet, nth(count-1), before) ||
		!m.voids(sshJail, nth(0), before) || !m.hasObeyed("1-0") {
		t.Errorf("it has %d lines, and the wrong ones", m.lines)
	}
}

func FuzzMemory(f *testing.F) {
	fixture, err := os.ReadFile("testdata/v1.fleet")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(fixture))
	f.Add("pardon 8796093022207 jail 10.0.0.1/32\nobeyed\npardon 17")
	f.Fuzz(func(t *testing.T, content string) {
		m := newPardonLog(&Settings{Settings: new(policies.Settings)})
		_ = m.readLocked(strings.NewReader(content))
		for p := range m.pardons {
			if m.voids(p.set, p.net, time.Now().Add(time.Second)) {
				t.Fatalf("%v covers the future", p)
			}
		}
	})
}

func TestTheBacklogFoldsPutsSentencesFirstAndIsBounded(t *testing.T) {
	b := newBacklog()
	b.add(change{key: nftstate.Key{Net: nth(0)}})
	if b.reset(true); len(b.take()) != 0 {
		t.Fatal("it kept a change while it was shut")
	}
	for n := range 2 * maxBacklog {
		b.add(change{key: nftstate.Key{Net: nth(n / 2)}})
	}
	if len(b.stale) != 0 {
		t.Fatal("changes to one source do not fold")
	}
	b.add(change{key: nftstate.Key{Net: nth(maxBacklog)}})
	b.add(change{key: nftstate.Key{Net: nth(999)}, sentenced: true})
	var all []change
	for page := b.take(); len(page) > 0; page = b.take() {
		all = append(all, page...)
	}
	if len(b.stale) != 1 || len(all) != maxBacklog || all[0].key.Net != nth(999) {
		t.Errorf("it gave %d changes, first %v, and %d signs of loss", len(all), all[0], len(b.stale))
	}
}
