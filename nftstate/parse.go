package nftstate

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"go4.org/netipx"

	"autoban/internal/base/duration"
	"autoban/internal/base/textfile"
)

// ErrNewerFormat is the error for a state file that a later release wrote.
var ErrNewerFormat = errors.New("written by a newer autoban")

// ReadHeader reads the first line of a state file. The version is 0 for a file that autoban did not write.
func ReadHeader(line string) (version int, taken time.Time) {
	var stamp string
	_, _ = fmt.Sscanf(line, headerFormat, &version, &stamp) // What does not match stays zero.
	taken, _ = time.Parse(time.RFC3339, stamp)
	return version, taken
}

// ReadSnapshot reads the ruleset's tables from a state file, autoban's or AutoBan's, or from the output of
// nft list ruleset. If the file is damaged, it returns all that can be read along with the first fault.
func (r Ruleset) ReadSnapshot(in io.Reader) (Snapshot, error) {
	content, err := readState(in)
	if err != nil {
		return Snapshot{}, err
	}
	header, _, _ := strings.Cut(content, "\n")
	version, taken := ReadHeader(header)
	if version > FormatVersion {
		return Snapshot{}, fmt.Errorf("%w (format %d; this one reads up to %d)", ErrNewerFormat, version, FormatVersion)
	}
	p := parser{ruleset: r.withDefaults(), snapshot: Snapshot{Taken: taken}, saved: version > 0}
	p.snapshot.Elements = slices.Grow(p.snapshot.Elements, min(strings.Count(content, ",\n"), 1<<20))
	for line := range strings.Lines(content) {
		p.line++
		p.readLine(line)
	}
	for i, e := range p.snapshot.Elements {
		if !e.Set.Role.HoldsNetworks() {
			p.snapshot.Elements[i].Net = p.ruleset.Source(e.Set, e.Net.Addr())
		}
	}
	if p.depth != 0 || version > 0 && !strings.Contains(content, trailer) {
		p.fail(errors.New("the file is cut short"))
	} else if !p.sawTable && strings.TrimSpace(content) != "" {
		p.fail(errors.New("the file holds no nftables table"))
	}
	return p.snapshot, p.fault
}

// A parser follows just enough of nft's syntax to find the elements of sets.
type parser struct {
	ruleset  Ruleset
	snapshot Snapshot
	fault    error
	line     int

	words     []string // of the statement or element so far
	depth     int      // of braces
	sawTable  bool
	saved     bool // autoban wrote the file, so its tables are ours whatever they were named then
	ownTable  bool
	inStamp   bool
	set       *Set // the one being read, if it is autoban's
	intervals bool
	inList    bool
}

func (p *parser) fail(err error) {
	p.fault = cmp.Or(p.fault, fmt.Errorf("line %d: %w", p.line, err))
}

func (p *parser) readLine(line string) {
	if p.inList && len(p.words) > 0 && !strings.HasPrefix(strings.TrimSpace(line), "}") {
		p.fail(errors.New("an element has no end"))
		p.words = nil
	}
	for line = strings.TrimSpace(line); line != "" && line[0] != '#'; line = strings.TrimSpace(line) {
		size := 1
		switch line[0] {
		case '{':
			p.open()
		case '}':
			p.close()
		case ',', ';':
			if p.inList || line[0] == ';' {
				p.endStatement()
			}
		case '"':
			size = strings.IndexByte(line[1:], '"') + 2
			if size == 1 {
				size = len(line)
			}
			p.words = append(p.words, line[:size])
		default:
			size = strings.IndexAny(line, " \t{},;\"")
			if size < 0 {
				size = len(line)
			}
			p.words = append(p.words, line[:size])
		}
		line = line[size:]
	}
	// An element counts only once a comma or brace ends it: half of one could be another address.
	if !p.inList {
		p.endStatement()
	}
}

// open goes by the words and not by the depth, so that it finds its way again after damage.
func (p *parser) open() {
	p.depth++
	switch w := p.words; {
	case len(w) == 3 && w[0] == "table":
		p.sawTable, p.ownTable, p.set, p.inList = true, w[2] == p.ruleset.Table, nil, false
		if p.saved && cmp.Or(p.snapshot.Table, w[2]) == w[2] {
			p.ownTable, p.snapshot.Table = true, strings.Clone(w[2])
		}
	case len(w) == 2 && w[0] == "set":
		p.set, p.intervals, p.inList, p.inStamp = nil, false, false, p.ownTable && w[1] == stampSet
		if set, ok := ParseSet(w[1]); ok && p.ownTable {
			p.set = &set
		}
	case len(w) > 0 && w[0] == "elements":
		p.inList = true
	}
	p.words = p.words[:0]
}

func (p *parser) close() {
	p.endStatement()
	if !p.inList && p.set != nil {
		p.snapshot.Legacy = p.snapshot.Legacy || p.set.Role == Blacklist && !p.intervals
		p.set = nil
	}
	p.depth, p.inList = p.depth-1, false
}

func (p *parser) endStatement() {
	switch w := p.words; {
	case len(w) > 0 && p.inStamp && p.inList:
		if _, bits, _, ok := parseStamp(strings.Trim(w[len(w)-1], `"`)); ok {
			p.ruleset.IPv6Bits = bits // Its sources keep the size that they had.
		}
	case len(w) == 0 || p.set == nil:
	case p.inList:
		if err := p.readElement(w); err != nil {
			p.fail(err)
		}
	case w[0] == "flags":
		p.intervals = slices.Contains(w, "interval")
	case !slices.Contains([]string{"type", "typeof", "size", "timeout", "gc-interval", "policy", "auto-merge", "counter", "comment"}, w[0]):
		p.fail(fmt.Errorf("%.40q does not belong in a set", w[0]))
	}
	p.words = p.words[:0]
}

func (p *parser) readElement(words []string) error {
	nets, err := parseNets(words[0])
	if err != nil {
		return err
	}
	e := Element{Key: Key{Set: *p.set}}
	var parts []string
	for rest := words[1:]; len(rest) > 0 && err == nil; rest = rest[2:] {
		if len(rest) < 2 {
			return fmt.Errorf("%.40q has no value", rest[0])
		}
		switch value := rest[1]; rest[0] {
		case ".":
			parts = append(parts, value)
		case "timeout":
			e.Timeout, err = duration.Parse(value)
		case "expires":
			e.Left, err = duration.Parse(value)
			e.Left = max(e.Left, time.Millisecond)
		case "comment":
			e.Comment = strings.Clone(strings.Trim(value, `"`))
		default:
			err = fmt.Errorf("%.40q does not belong in an element", rest[0])
		}
	}
	err = cmp.Or(err, e.readParts(parts))
	if err != nil {
		return err
	}
	e.Timeout = max(e.Timeout, e.Left)
	for _, net := range nets {
		e.Net = net
		if !e.Set.Role.HoldsNetworks() {
			if !e.Net.IsSingleIP() {
				return fmt.Errorf("set %s cannot hold the network %s", e.Set, words[0])
			}
		}
		p.snapshot.Elements = append(p.snapshot.Elements, e)
	}
	return nil
}

// readParts reads what follows the address in a concatenated key.
func (k *Key) readParts(parts []string) error {
	switch {
	case k.Set.PerPort() && len(parts) == 2:
		protocol := strings.NewReplacer("17", "udp", "6", "tcp").Replace(parts[0])
		ports, err := ParsePortRange(protocol + "/" + parts[1])
		k.Port = Port{ports.Protocol, ports.First}
		return err
	case k.Set.Role.ByAccount() && len(parts) == 1:
		account, err := strconv.ParseUint(parts[0], 0, 32)
		k.Account = uint32(account)
		return err
	case k.Set.PerPort() || k.Set.Role.ByAccount() || len(parts) > 0:
		return fmt.Errorf("the key does not fit set %s", k.Set)
	}
	return nil
}

func parseNets(text string) ([]netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return []netip.Prefix{netip.PrefixFrom(addr, addr.BitLen())}, nil
	}
	if net, err := netip.ParsePrefix(text); err == nil {
		return []netip.Prefix{net.Masked()}, nil
	}
	if r, err := netipx.ParseIPRange(text); err == nil {
		return r.Prefixes(), nil
	}
	return nil, fmt.Errorf("%.60q is not an address", text)
}

// readState takes a file of any size if autoban has saved it, since the sets have held all of that.
func readState(in io.Reader) (string, error) {
	buffered := bufio.NewReader(in)
	head, _ := buffered.Peek(128) // A shorter file is read all the same.
	header, _, _ := strings.Cut(string(head), "\n")
	if version, _ := ReadHeader(header); version == 0 {
		return textfile.Read(buffered)
	}
	var content strings.Builder
	if sized, ok := in.(interface{ Len() int }); ok {
		content.Grow(buffered.Buffered() + sized.Len())
	}
	_, err := io.Copy(&content, buffered)
	return content.String(), err
}
