package fleet

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/internal/base/stored"
	"autoban/internal/core/pardons"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

func nth(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32)
}

func loaded(t testing.TB, stateFile string) (*memory, *pardons.Log) {
	c := &Settings{Settings: &policies.Settings{StateFile: stateFile}}
	m, freed := newMemory(c), pardons.New(c.Beside(stored.Fleet), c.Ruleset())
	if err := errors.Join(freed.Load(0), m.load()); err != nil {
		t.Fatal(err)
	}
	return m, freed
}

var jailSet, sshJail = nftstate.Set{Role: nftstate.Jail}, nftstate.Set{Role: nftstate.Jail, Policy: "ssh"}

func TestThePardonsOfTheFirstReleaseAreRead(t *testing.T) {
	m, freed := loaded(t, "testdata/v1")
	source, at := netip.MustParsePrefix("203.0.113.1/32"), time.UnixMilli(1766332800000)
	if !freed.Voids(jailSet, source, at.Add(-time.Second)) || freed.Voids(jailSet, source, at.Add(time.Second)) ||
		freed.Voids(jailSet, nth(1), at.Add(-time.Second)) || !freed.Voids(sshJail, nth(1), at) || !m.hasObeyed("1766332810000-0") {
		t.Errorf("it has %v and %v", freed.All(), m.obeyed)
	}
}

func TestAPardonOfOneAddressCoversItsSource(t *testing.T) {
	stateFile, before := filepath.Join(t.TempDir(), "autoban.nft"), time.Now().Add(-time.Second)
	_, freed := loaded(t, stateFile)
	freed.Add([]nftstate.Set{jailSet}, []netip.Prefix{netip.MustParsePrefix("2001:db8::7/128")}, time.Now())
	if err := freed.Save(); err != nil {
		t.Fatal(err)
	}
	if _, freed := loaded(t, stateFile); !freed.Voids(jailSet, netip.MustParsePrefix("2001:db8::/64"), before) {
		t.Errorf("it has %v", freed.All())
	}
}

func TestThePardonLogIsBoundedAndKeepsWhatMatters(t *testing.T) {
	stateFile, then := filepath.Join(t.TempDir(), "autoban.nft"), time.Now().Add(-time.Hour)
	m, freed := loaded(t, stateFile)
	freed.Add([]nftstate.Set{sshJail}, []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, then)
	const count = 2*pardons.Max + 1
	for n := range count {
		freed.Add([]nftstate.Set{jailSet}, []netip.Prefix{nth(n)}, then.Add(time.Duration(n)*time.Millisecond))
	}
	// Each of the two shortens the file, and must keep the other's lines.
	if err := errors.Join(m.append(m.obey("1-0")), freed.Save(), m.append(slices.Repeat([]string{m.obey("2-0")}, maxLines)...)); err != nil {
		t.Fatal(err)
	}
	m, freed = loaded(t, stateFile)
	content, _ := os.ReadFile(m.file.Path)
	lines, before := strings.Count(string(content), "\n"), then.Add(-time.Second)
	if lines > pardons.Max+2 || freed.Voids(jailSet, nth(0), before) || !freed.Voids(jailSet, nth(count-1), before) ||
		!freed.Voids(sshJail, nth(0), before) || !m.hasObeyed("1-0") {
		t.Errorf("it has %d lines, and the wrong ones", lines)
	}
}

func TestATornLineSwallowsNoPardon(t *testing.T) {
	for _, torn := range []string{"obeyed 17", "pardon 1766332800000 jail 10.0.0.0/3", "set"} {
		stateFile := filepath.Join(t.TempDir(), "autoban.nft")
		if err := os.WriteFile(stored.Fleet.Beside(stateFile), []byte(torn), 0o600); err != nil {
			t.Fatal(err)
		}
		_, freed := loaded(t, stateFile)
		freed.Add([]nftstate.Set{jailSet}, []netip.Prefix{nth(1)}, time.Now())
		if err := freed.Save(); err != nil {
			t.Fatal(err)
		}
		if m, freed := loaded(t, stateFile); !freed.Voids(jailSet, nth(1), time.Now().Add(-time.Minute)) || len(freed.All()) != 1 || len(m.obeyed) > 0 {
			t.Errorf("after %q it has %v and %v", torn, freed.All(), m.obeyed)
		}
	}
}

func FuzzMemory(f *testing.F) {
	fixture, err := os.ReadFile("testdata/v1.fleet")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(fixture))
	f.Add("pardon 8796093022207 jail 10.0.0.1/32\nobeyed\npardon 17")
	stateFile := filepath.Join(f.TempDir(), "autoban.nft")
	f.Fuzz(func(t *testing.T, content string) {
		if err := os.WriteFile(stored.Fleet.Beside(stateFile), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		_, freed := loaded(t, stateFile)
		for p := range freed.All() {
			if freed.Voids(p.Set, p.Net, time.Now().Add(time.Second)) {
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
