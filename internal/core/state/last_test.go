package state

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"autoban/nftstate"
)

func TestTheFilterOfLastAgreesWithTheParser(t *testing.T) {
	element := func(role nftstate.Role, net string, left time.Duration) nftstate.Element {
		key := nftstate.Key{Set: nftstate.Set{Role: role}, Net: netip.MustParsePrefix(net)}
		return nftstate.Element{Key: key, Timeout: 2 * left, Left: left, Comment: "3 ami"}
	}
	soon := []nftstate.Element{element(nftstate.Watch, "192.0.2.1/32", time.Minute), element(nftstate.Jail, "2001:db8::/48", 59*time.Minute)}
	later := []nftstate.Element{element(nftstate.Watch, "192.0.2.2/32", 61*time.Minute), element(nftstate.Blacklist, "203.0.113.0/24", 0)}
	var file bytes.Buffer
	now := time.Now()
	if err := (nftstate.Ruleset{IPv6Bits: 48}).WriteSnapshot(&file, nftstate.Snapshot{Taken: now, Elements: slices.Concat(soon, later)}); err != nil {
		t.Fatal(err)
	}

	var kept bytes.Buffer
	keep := endingBefore(now.Add(time.Hour))
	for line := range bytes.Lines(file.Bytes()) {
		if keep(line) {
			kept.Write(line)
		}
	}
	got, err := nftstate.Ruleset{}.ReadSnapshot(&kept)
	if err != nil || !slices.Equal(got.Elements, soon) {
		t.Errorf("got %v, %v", got.Elements, err)
	}
}
