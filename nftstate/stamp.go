package nftstate

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/google/nftables"

	"autoban/internal/base/duration"
	"autoban/internal/base/moment"
)

// Each table has a set named stamp, which tells whether the table has been in the kernel all along. Its one element
// has a long timeout, and a comment that says when it was written. A dump freezes the time left, so in a table that
// was loaded from one, the element is younger than its comment says. The element starts with the machine's uptime
// as its age, so that this also holds when the dump of an earlier table renews the timeout of the live one.
const (
	stampSet  = "stamp"
	stampLife = 10000 * duration.Day
	// stampTolerance is the lag that a live table may show.
	stampTolerance = 150 * time.Millisecond
)

var (
	liveStamp = netip.MustParsePrefix("0.0.0.1/32")
	fileStamp = netip.MustParsePrefix("0.0.0.0/32") // only a state file has it
)

func (r *Ruleset) stampPlace(f family) *place {
	return &place{family: f, table: r.Table, name: stampSet, bits: 32, timeouts: true}
}

// stampComment is five words: a moment, the size of an IPv6 source, and the table's handle.
func (r *Ruleset) stampComment(at moment.Moment, handle uint64) string {
	return fmt.Sprint(at, " /", r.bits(Set{}, true), " ", handle)
}

func parseStamp(comment string) (at moment.Moment, ipv6Bits int, handle uint64, ok bool) {
	at, errTime := moment.Parse(comment)
	_, rest, _ := strings.Cut(comment, " /")
	_, errRest := fmt.Sscan(rest, &ipv6Bits, &handle)
	return at, ipv6Bits, handle, errTime == nil && errRest == nil && ipv6Bits > 0 && ipv6Bits <= 128
}

// An Origin says where a table's content comes from.
type Origin uint8

// The origins.
const (
	Absent    Origin = iota // there is no such table
	Unstamped               // AutoBan or the first release made it, or a file that was written by hand
	Loaded                  // from a state file, or from a dump of the ruleset
	Live                    // it has been in the kernel since Stamp was called
)

// A Stamp is what one table says of itself.
type Stamp struct {
	Origin   Origin
	Age      time.Duration // by which the timeouts of a loaded table lag behind
	MaxAge   time.Duration // since its file was written, if that was before this boot; else 0
	Saved    time.Time     // the date of its state file, if it was loaded from one
	IPv6Bits int           // the size of its IPv6 sources; 0 if it does not say
	comment  string
}

// Stamps are those of the IPv4 table and of the IPv6 table. Those of live tables are equal until the next Stamp.
type Stamps [len(families)]Stamp

// Live reports whether both tables are.
func (s Stamps) Live() bool { return s[0].Origin == Live && s[1].Origin == Live }

// Stamps reads the stamps. It fails on a table that only another program may change.
func (t *Table) Stamps() (Stamps, error) { return t.stamps(stampTolerance) }

// LookupLive is Lookup, but fails with ErrMissing if an answer may have come from a table that was loaded from a file.
func (t *Table) LookupLive(found []Element, keys ...Key) ([]Element, error) {
	return t.lookupLive(found, keys, t.placeOf)
}

func (t *Table) lookupLive(found []Element, keys []Key, placeOf func(Key) *place) ([]Element, error) {
	t.socket.generation = unknownGeneration
	found, err := t.socket.lookup(found, keys, placeOf)
	if err != nil {
		return nil, err
	}
	// Reading the stamps would slow a ban by a tenth, and they cannot change while nobody else commits.
	if now := t.socket.generation; now == unknownGeneration || now != t.liveGeneration {
		err = t.checkStampAges()
	}
	return found, err
}

// SawOthers reports whether LookupLive has found, since the last call, that another connection has committed.
func (t *Table) SawOthers() bool {
	saw := t.sawOthers
	t.sawOthers = false
	return saw
}

// checkStampAges goes by the stamps' age alone, which costs much less than Stamps does.
func (t *Table) checkStampAges() error {
	expected := t.liveGeneration
	defer func() { t.sawOthers = t.sawOthers || t.liveGeneration != expected }()
	t.liveGeneration = unknownGeneration
	var first shortGeneration
	for _, f := range families {
		p := t.ruleset.stampPlace(f)
		stamp, err := t.socket.lookup(nil, []Key{{Net: liveStamp}}, func(Key) *place { return p })
		if err != nil {
			return err
		}
		if uptime := moment.Now().Uptime(); !stamp[0].Exists() || (uptime-stamp[0].Age()).Abs() > stampTolerance+drift(uptime) {
			return fmt.Errorf("table %s %s is not restored yet: %w", f, t.ruleset.Table, ErrMissing)
		}
		first = cmp.Or(first, t.socket.generation)
	}
	t.liveGeneration = first
	return nil
}

// drift is how far a kernel whose tick is no whole number of nanoseconds can be off after some time.
func drift(after time.Duration) time.Duration { return after / 1_000_000 }

func (t *Table) stamps(tolerance time.Duration) (stamps Stamps, err error) {
	for i, f := range families {
		stamps[i], err = t.stamp(f, tolerance)
		if err != nil {
			return stamps, fmt.Errorf("table %s %s: %w", f, t.ruleset.Table, err)
		}
	}
	return stamps, nil
}

func (t *Table) stamp(f family, tolerance time.Duration) (Stamp, error) {
	handle, flags, err := t.tableInfo(f)
	switch {
	case errors.Is(err, ErrMissing):
		return Stamp{}, nil
	case err != nil:
		return Stamp{}, err
	case flags&tableOwnerFlag != 0: // A write would fail as if NET_ADMIN were lacking.
		return Stamp{}, errors.New("another program owns it, which nft list ruleset names: stop that program, or set another table in [nftables]")
	}
	began, p := time.Now(), t.ruleset.stampPlace(f)
	found, err := t.socket.lookup(nil, []Key{{Net: fileStamp}, {Net: liveStamp}}, func(Key) *place { return p })
	if err != nil {
		return Stamp{}, err
	}
	e, fromFile := found[1], found[0].Exists()
	if fromFile {
		e = found[0]
	}
	at, bits, stampedHandle, ok := parseStamp(e.Comment)
	if !ok {
		return Stamp{Origin: Unstamped}, nil
	}
	age := e.Age()
	if !fromFile {
		age -= at.Uptime()
	}
	// The lag can be negative if a dump from another boot is loaded over a live table.
	mostLag := at.Since() - age
	lag := mostLag - time.Since(began)
	tolerance += drift(at.Since())
	if !fromFile && at.InThisBoot() && stampedHandle == handle && lag <= tolerance && mostLag >= -tolerance {
		return Stamp{Origin: Live, IPv6Bits: bits, comment: e.Comment}, nil
	}
	stamp := Stamp{Origin: Loaded, Age: max(lag, 0), IPv6Bits: bits}
	if fromFile {
		stamp.Saved = at.Wall
	}
	if !at.InThisBoot() {
		// The lag is how old the file was when it was loaded. Nothing says when that was, except that it was in this boot.
		stamp.MaxAge = stamp.Age + moment.Now().Uptime()
	}
	return stamp, nil
}

// Stamp declares the content of both tables to be the live state. It fails with ErrChanged if they are no longer
// the ones identified.
func (t *Table) Stamp(id Identity) error {
	err := withConn(func(conn *nftables.Conn) error {
		for _, f := range families {
			if err := conn.AddSet(t.ruleset.stampPlace(f).librarySet(t.libraryTable(f)), nil); err != nil {
				return err
			}
		}
		return missing(conn.Flush())
	})
	// On a busy machine the write may come so long after the reading of the clock that it looks like a lag.
	for range 20 {
		for i, f := range families {
			if err == nil {
				err = t.writeStamp(f, id[i])
			}
		}
		if err != nil {
			break
		}
		var stamps Stamps
		stamps, err = t.stamps(50 * time.Millisecond)
		if stamps.Live() {
			return nil
		}
	}
	if err == nil {
		err = ErrChanged
	}
	return fmt.Errorf("stamp table %s: %w", t.ruleset.Table, err)
}

// Unstamp makes tables that pass for Live count as Loaded, until the next Stamp.
func (t *Table) Unstamp() error {
	stamps, err := t.Stamps()
	for i, f := range families {
		if err == nil && stamps[i].Origin == Live {
			err = t.writeStamp(f, 0) // No table has that handle.
		}
	}
	return err
}

func (t *Table) writeStamp(f family, handle uint64) error {
	var b Batch
	b.Discard(Key{Net: fileStamp})
	now := moment.Now()
	b.Put(Element{Key: Key{Net: liveStamp}, Timeout: stampLife, Left: stampLife - now.Uptime(), Comment: t.ruleset.stampComment(now, handle)})
	p := t.ruleset.stampPlace(f)
	return t.socket.commit(&b, func(Key) *place { return p })
}
