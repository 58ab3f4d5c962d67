package history

import (
	"bytes"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"autoban/internal/core/judge"
)

// A Query selects records. Its zero value selects all that are not too old.
type Query struct {
	Nets    []netip.Prefix // any that overlap one of these
	Since   time.Time
	Account string // a name, or a glob
}

// isAccount lets * and ? stand for a slash too, which means nothing in a name.
func (q *Query) isAccount(name string) bool {
	if name == q.Account || !strings.ContainsAny(q.Account, `*?[\`) {
		return name == q.Account
	}
	matches, _ := path.Match(strings.ReplaceAll(q.Account, "/", "\x00"), strings.ReplaceAll(name, "/", "\x00")) // What is no glob is a name.
	return matches
}

// admits looks at only the start of a row, since a search passes over most.
func (q *Query) admits(line string, since int64) bool {
	when, line, _ := strings.Cut(line, "\t")
	if parseNumber(when) < since {
		return false
	} else if len(q.Nets) == 0 {
		return true
	}
	nets, _, _ := strings.Cut(line, "\t")
	for text := range strings.SplitSeq(nets, ",") {
		if net, err := netip.ParsePrefix(text); err == nil && slices.ContainsFunc(q.Nets, net.Overlaps) {
			return true
		}
	}
	return false
}

// A match is a record without its evidence. It is valid only during the call that it is passed to.
type match struct {
	Record
	line    string
	segment string
}

// each passes on the records that a query selects, oldest first. It passes over rows that are damaged.
func (s Store) each(q Query, use func(*match)) error {
	segments, err := s.segments()
	if err != nil {
		return err
	}
	since := max(q.Since.UnixMilli(), time.Now().Add(-s.MaxAge).UnixMilli(), 1)
	var m match
	for _, seg := range segments {
		m.segment = seg.path
		err := eachLine(seg.path+rowsSuffix, func(line string) {
			if q.admits(line, since) && m.parse(line) && (q.Account == "" || slices.ContainsFunc(m.Accounts, q.isAccount)) {
				m.line = line
				use(&m)
			}
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // It may have been pruned meanwhile.
			return err
		}
	}
	return nil
}

// eachLine makes one string of many lines, which costs far less than one of each.
func eachLine(path string, use func(string)) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	buffer := make([]byte, 128<<10) // No row is as long.
	for held := 0; ; {
		n, err := f.Read(buffer[held:])
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		filled := buffer[:held+n]
		whole := bytes.LastIndexByte(filled, '\n') + 1
		for line := range strings.Lines(string(filled[:whole])) {
			use(line[:len(line)-1])
		}
		held = copy(buffer, filled[whole:]) % len(buffer)
	}
}

// Find returns the latest records that a query selects, oldest first, and how many there are in all. A limit of 0 is none.
func (s Store) Find(q Query, limit int) (records []Record, total int, err error) {
	type found struct{ line, segment string }
	var latest []found
	err = s.each(q, func(m *match) {
		total++
		latest = append(latest, found{strings.Clone(m.line), m.segment})
		if limit > 0 && len(latest) > limit {
			latest = latest[1:]
		}
	})
	records = make([]Record, len(latest))
	for i, f := range latest {
		records[i].parse(f.line)
		records[i].Evidence = readEvidence(f.segment, records[i].stored)
	}
	slices.SortStableFunc(records, func(a, b Record) int { return a.Time.Compare(b.Time) })
	return records, total, err
}

// readEvidence returns none if it is lost or damaged.
func readEvidence(segment string, at extent) []judge.Line {
	if at.size == 0 || at.size > maxWrite {
		return nil
	}
	f, err := os.Open(segment + evidenceSuffix)
	if err != nil {
		return nil
	}
	defer f.Close()
	text := make([]byte, at.size)
	if _, err := f.ReadAt(text, at.offset); err != nil || int64(crc32.ChecksumIEEE(text)) != at.sum {
		return nil
	}
	return parseEvidence(string(text))
}

// A Past sums up the bans of one address.
type Past struct {
	Bans     int       `json:"bans"`
	DryRun   int       `json:"dry_run,omitempty"` // how many of them dropped nothing
	First    time.Time `json:"first,omitzero"`
	Last     time.Time `json:"last,omitzero"`
	Accounts []Rank    `json:"accounts"`
}

// Past sums up the bans of an address. With a policy, it leaves out the jails of the others.
func (s Store) Past(addr netip.Addr, policy string) (p Past, err error) {
	var accounts tally[string]
	err = s.each(Query{Nets: []netip.Prefix{netip.PrefixFrom(addr, addr.BitLen())}}, func(m *match) {
		set, banned := m.Ban()
		if !banned || policy != "" && !set.Role.HoldsNetworks() && !strings.EqualFold(policyOf(set), policy) {
			return
		}
		p.Bans++
		if m.DryRun {
			p.DryRun++
		}
		if p.First.IsZero() {
			p.First = m.Time
		}
		p.Last = m.Time
		for _, name := range m.Accounts {
			accounts.add(name, strings.Clone)
		}
	})
	p.Accounts = accounts.ranks()
	return p, err
}
