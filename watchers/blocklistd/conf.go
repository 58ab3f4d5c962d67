package blocklistd

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"autoban/internal/base/account"
	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/base/portname"
)

// A File is a blocklistd.conf, or one of a directory of them.
type File struct {
	Path, Text string
	Lenient    bool // a bad line is skipped with a warning, as blocklistd does
}

// ParseRules reads the text of a blocklistd.conf, and looks up its services and users on this host.
// The warnings are of lines that are skipped, or may not do what was meant. They and the error start with "line N".
func ParseRules(text string) (rules *Rules, warnings []string, err error) {
	return ParseFiles(File{Text: text})
}

// ParseFiles is ParseRules for several files. Each starts under [local], and its path goes before "line N".
func ParseFiles(files ...File) (rules *Rules, warnings []string, err error) {
	rules = new(Rules)
	for _, f := range files {
		more, err := rules.add(f)
		if err != nil {
			return nil, nil, err
		}
		warnings = append(warnings, more...)
	}
	if len(rules.local) == 0 && len(files) > 0 {
		warnings = append(warnings, files[0].at(1)+": there is no [local] rule, so no report counts")
	}
	for _, lines := range [][]line{rules.local, rules.remote} {
		slices.SortStableFunc(lines, func(a, b line) int { return slices.Compare(b.specificity(), a.specificity()) })
	}
	return rules, warnings, nil
}

func (f File) at(number int) string {
	if f.Path == "" {
		return fmt.Sprint("line ", number)
	}
	return fmt.Sprint(f.Path, ", line ", number)
}

// An unknownOwner is a user that this host lacks. No process can be that user, so the line would never match.
type unknownOwner struct{ error }

func (r *Rules) add(f File) (warnings []string, err error) {
	stanza := &r.local
	for number, fields := range entries(f.Text) {
		switch strings.ToLower(strings.Join(fields, "")) {
		case "[local]":
			stanza = &r.local
			continue
		case "[remote]":
			stanza = &r.remote
			continue
		}
		l, err := parseLine(fields, stanza == &r.remote)
		if _, unknown := errors.AsType[unknownOwner](err); unknown || err != nil && f.Lenient {
			warnings = append(warnings, fmt.Sprintf("%s is skipped: %v", f.at(number), err))
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.at(number), err)
		}
		if warning := l.warning(); warning != "" {
			warnings = append(warnings, f.at(number)+": "+warning)
		}
		*stanza = append(*stanza, l)
	}
	return warnings, nil
}

// entries yields the fields of each line that has any, with its number. A backslash continues a line.
func entries(text string) iter.Seq2[int, []string] {
	return func(yield func(int, []string) bool) {
		var fields []string
		number, first := 0, 0
		for row := range strings.Lines(text + "\n\n") {
			number++
			if len(fields) == 0 {
				first = number
			}
			row, _, _ = strings.Cut(row, "#")
			row, continued := strings.CutSuffix(strings.TrimSpace(row), `\`)
			fields = slices.AppendSeq(fields, strings.FieldsFuncSeq(row, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' }))
			if !continued && len(fields) > 0 {
				if !yield(first, fields) {
					return
				}
				fields = nil
			}
		}
	}
}

func parseLine(fields []string, remote bool) (l line, err error) {
	if len(fields) < 7 {
		return l, fmt.Errorf("%.80q is neither [local], [remote], nor seven fields: location, type, proto, owner, name, nfail and duration",
			strings.Join(fields, " "))
	}
	err = cmp.Or(
		l.setLocation(fields[0]), l.setType(fields[1]), l.setProto(fields[2]), l.setOwner(fields[3]),
		l.setName(fields[4]), l.setMaxCount(fields[5]), l.setDuration(fields[6:]),
	)
	switch {
	case err != nil:
		return l, err
	case remote && l.device != "":
		return l, fmt.Errorf("%q is not an address, and an interface has no meaning under [remote]", l.device)
	case !remote && (slices.Contains(fields, "=") || strings.Contains(fields[4], "=")):
		return l, errors.New("= has a meaning only under [remote]: write a value, or *")
	}
	return l, nil
}

func (l *line) warning() string {
	if l.device != "" && !isInterface(l.device) {
		return fmt.Sprintf("this host has no interface %q at present", l.device)
	}
	v4, v6 := l.addrBits == 32 || l.network.Addr().Is4(), l.addrBits == 128 || l.network.Addr().Is6()
	switch {
	case v4 && v6:
		return "the address and the proto are of different families, so the line never matches"
	case v4 && l.mask > 32 || v6 && l.mask > 0 && l.mask <= 32:
		return fmt.Sprintf("/%d has no effect: a mask up to /32 is for IPv4, and a longer one for IPv6", l.mask)
	}
	return ""
}

func isInterface(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

func isAny(field string) bool { return field == "*" || field == "=" }

// setLocation reads a port, a place, or place:port. A place is an address, a network or an interface.
func (l *line) setLocation(field string) (err error) {
	place, port, both := field, "*", false
	if i := strings.LastIndexByte(field, ':'); i > strings.LastIndexByte(field, ']') {
		place, port, both = field[:i], field[i+1:], true
	}
	if !both && !strings.ContainsAny(field, "./[") {
		l.port, err = parsePort(field)
		if err == nil || !isInterface(field) {
			return err
		}
	}
	host, _, masked := strings.Cut(place, "/")
	switch numeric := strings.Trim(host, "0123456789.") == ""; {
	case isAny(place) || place == "[*]":
	case !strings.HasPrefix(host, "[") && strings.Contains(host, ":"):
		return fmt.Errorf("%.80q has too many colons: write an IPv6 address in brackets, as in [2001:db8::]/32:ssh", field)
	case numeric || strings.HasPrefix(host, "["):
		nets, err := addrlist.Parse(place)
		if err != nil || len(nets) != 1 {
			return fmt.Errorf("%.80q is not an address or a network such as 192.0.2.0/24", place)
		}
		l.network = nets[0]
	case masked || len(host) >= unix.IFNAMSIZ:
		return fmt.Errorf("%.80q is neither an address nor the name of an interface, which takes no mask", place)
	default:
		l.device = host
	}
	l.port, err = parsePort(port)
	return err
}

func parsePort(text string) (uint16, error) {
	if isAny(text) {
		return 0, nil
	}
	// "ip" stands for TCP or else UDP.
	port, ok := portname.Lookup("ip", text)
	if !ok || port == 0 {
		return 0, fmt.Errorf("%.80q is neither a port from 1 to 65535 nor a service in /etc/services", text)
	}
	return port, nil
}

// setType takes numbers as the manual has them, which are socket types, and as blocklistd does, which are protocols.
func (l *line) setType(field string) error {
	switch strings.ToLower(field) {
	case "stream", "1", "6":
		l.protocol = unix.IPPROTO_TCP
	case "dgram", "2", "17":
		l.protocol = unix.IPPROTO_UDP
	case "*", "=":
	default:
		return fmt.Errorf("%.80q is not a type: write stream, dgram or *", field)
	}
	return nil
}

// setProto leaves the last word on TCP or UDP to the type. Numbers are protocols, or the address families of Linux and the BSDs.
func (l *line) setProto(field string) error {
	meaning, known := map[string]selector{
		"tcp": {protocol: unix.IPPROTO_TCP, addrBits: 32}, "tcp6": {protocol: unix.IPPROTO_TCP, addrBits: 128},
		"udp": {protocol: unix.IPPROTO_UDP, addrBits: 32}, "udp6": {protocol: unix.IPPROTO_UDP, addrBits: 128},
		"tcp4": {protocol: unix.IPPROTO_TCP, addrBits: 32}, "udp4": {protocol: unix.IPPROTO_UDP, addrBits: 32},
		"6": {protocol: unix.IPPROTO_TCP}, "17": {protocol: unix.IPPROTO_UDP},
		"2": {addrBits: 32}, "10": {addrBits: 128}, "24": {addrBits: 128}, "28": {addrBits: 128},
		"*": {}, "=": {},
	}[strings.ToLower(field)]
	if !known {
		return fmt.Errorf("%.80q is not a proto: write tcp, udp, tcp6, udp6 or *", field)
	}
	l.protocol, l.addrBits = cmp.Or(l.protocol, meaning.protocol), meaning.addrBits
	return nil
}

func (l *line) setOwner(field string) error {
	if isAny(field) {
		return nil
	}
	id, err := account.ID(field)
	if err != nil {
		return unknownOwner{err}
	}
	l.owner = &id
	return nil
}

// setName reads a name, a /mask, or both.
func (l *line) setName(field string) error {
	name, mask, masked := strings.Cut(field, "/")
	switch {
	case name == "=":
	case name == "*":
		l.name = defaultName
	case strings.HasPrefix(name, "-"):
		l.name = defaultName + name
	default:
		l.name = name
	}
	switch bits, err := strconv.ParseUint(mask, 10, 8); {
	case mask == "=":
		l.mask = inherit
	case !masked || mask == "*":
	case err != nil || bits == 0 || bits > 128:
		return fmt.Errorf("%.80q has a bad mask: write a length from /1 to /128", field)
	default:
		l.mask = int(bits)
	}
	return nil
}

func (l *line) setMaxCount(field string) error {
	switch count, err := strconv.ParseUint(field, 10, 31); {
	case field == "=":
		l.maxCount = inherit
	case field == "*":
	case err != nil:
		return fmt.Errorf("%.80q is not a number of failures, or * for never", field)
	default:
		l.maxCount = max(int(count), 1)
	}
	return nil
}

// setDuration takes the rest of the line, which may be "1h 30m".
func (l *line) setDuration(fields []string) (err error) {
	switch text := strings.Join(fields, " "); text {
	case "=":
		l.duration = inherit
	case "*":
	default:
		l.duration, err = duration.Parse(text)
		if err != nil {
			return fmt.Errorf("%.80q is not a duration: write seconds, a form such as 6h, or * for ever", text)
		}
		l.duration = max(l.duration, time.Second) // 0 would be for ever.
	}
	return nil
}
