package filter

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// patterns is the grammar that users write.
type patterns struct {
	matches  []match
	contains []string
	unfolded []byte // a repeated message as the line that it stands for
}

type match struct {
	re       *regexp.Regexp
	literal  string // text that every match holds, which is far cheaper to look for
	anchored bool   // it has a ^, which may mean the start of the line or of the message
}

const (
	addrToken   = "<ADDR>"
	addrGroup   = "autoban_addr"
	ipv4Pattern = `\d{1,3}(?:\.\d{1,3}){3}`
	ipv6Pattern = `(?:[[:xdigit:]]{0,4}:){2,7}(?:` + ipv4Pattern + `|[[:xdigit:]]{1,4}|:)?`
	// addrPattern finds the likely extent of an address. The rest is checked after the match.
	addrPattern = `(?P<` + addrGroup + `>` + ipv6Pattern + `|` + ipv4Pattern + `|\[` + ipv6Pattern + `(?:%[\w.-]+)?\])`
)

// userTags finds fail2ban's way to mark the user's name, which many programs' manuals use.
var userTags = regexp.MustCompile(`<F-(?:ALT_)?USER\d*>(.*?)</F-(?:ALT_)?USER\d*>`)

// expand turns a user's pattern into plain RE2.
func expand(text string) string {
	return strings.ReplaceAll(userTags.ReplaceAllString(text, `(?P<user>$1)`), addrToken, addrPattern)
}

func newPatterns(matches, contains []string) (*patterns, error) {
	p := &patterns{contains: slices.Clone(contains)}
	for _, text := range contains {
		if strings.TrimSpace(text) == "" {
			return nil, errors.New("contains is empty, and would count every line")
		}
		if strings.Contains(text, addrToken) {
			return nil, fmt.Errorf("contains `%s` is plain text: use match for a pattern with %s", text, addrToken)
		}
	}
	for _, text := range matches {
		m, err := compileMatch(text)
		if err != nil {
			return nil, fmt.Errorf("match pattern `%s`: %w", text, err)
		}
		p.matches = append(p.matches, m)
	}
	return p, nil
}

func compileMatch(text string) (match, error) {
	// Parsed first as it was written, so that an error quotes the user's own text.
	if _, err := parsePattern(text); err != nil {
		return match{}, err
	}
	if !strings.Contains(text, addrToken) || strings.Contains(text, "?P"+addrToken) {
		return match{}, fmt.Errorf("write %s where the line has the client's address", addrToken)
	}
	expanded := expand(text)
	tree, err := parsePattern(expanded)
	if err != nil || !slices.Contains(tree.CapNames(), addrGroup) {
		return match{}, fmt.Errorf("%s must stand by itself, not escaped or in square brackets; write \\[ for a bracket", addrToken)
	}
	if addressesIn(tree) > 1 {
		return match{}, fmt.Errorf("only one %s can be the client's: write \\S+ for the others", addrToken)
	}
	re, err := regexp.Compile(expanded)
	return match{re, requiredLiteral(tree), hasAnchor(tree)}, err
}

func compileIgnore(text string) (*regexp.Regexp, error) {
	if _, err := parsePattern(text); err != nil {
		return nil, err
	}
	re, err := regexp.Compile(expand(text))
	if err == nil && re.MatchString("") && re.MatchString("\x00") {
		return nil, errors.New("it matches every line")
	}
	return re, err
}

func parsePattern(text string) (*syntax.Regexp, error) {
	tree, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("%w (the syntax is RE2's, without look-around or back-references)", err)
	}
	return tree, nil
}

// addressesIn returns how many addresses one match can capture.
func addressesIn(tree *syntax.Regexp) (n int) {
	if tree.Name == addrGroup {
		return 1
	}
	for _, sub := range tree.Sub {
		if tree.Op == syntax.OpAlternate {
			n = max(n, addressesIn(sub))
		} else {
			n += addressesIn(sub)
		}
	}
	return n
}

func requiredLiteral(tree *syntax.Regexp) (longest string) {
	switch tree.Op {
	case syntax.OpLiteral:
		// U+FFFD also matches any byte that is not UTF-8.
		if text := string(tree.Rune); tree.Flags&syntax.FoldCase == 0 && !strings.Contains(text, "\ufffd") {
			return text
		}
	case syntax.OpConcat, syntax.OpCapture, syntax.OpPlus:
		for _, sub := range tree.Sub {
			if text := requiredLiteral(sub); len(text) > len(longest) {
				longest = text
			}
		}
	}
	return longest
}

func hasAnchor(tree *syntax.Regexp) bool {
	return tree.Op == syntax.OpBeginText || tree.Op == syntax.OpBeginLine || slices.ContainsFunc(tree.Sub, hasAnchor)
}

func (p *patterns) fields() (names []string) {
	for _, m := range p.matches {
		for _, name := range m.re.SubexpNames() {
			if name != "" && name != addrGroup && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

func (p *patterns) read(m *message) outcome {
	line := m.line
	if m.times > 1 {
		prefix, _, _ := cut(line, "message repeated ")
		p.unfolded = append(append(p.unfolded[:0], prefix...), m.text...)
		line = p.unfolded
	}
	for _, match := range p.matches {
		if !has(line, match.literal) {
			continue
		}
		found := match.read(m, line)
		if found == foreign && match.anchored && len(m.text) < len(line) {
			found = match.read(m, m.text)
		}
		if found != foreign {
			return found
		}
	}
	for _, text := range p.contains {
		if has(line, text) {
			return m.failed(sourceOf(line), nil, "contains")
		}
	}
	return foreign
}

func (p match) read(m *message, text []byte) outcome {
	spans := p.re.FindSubmatchIndex(text)
	if spans == nil {
		return foreign
	}
	var addr netip.Addr
	var account []byte
	var fields map[string]string
	for i, name := range p.re.SubexpNames() {
		switch start, end := spans[2*i], spans[2*i+1]; {
		case name == "" || start < 0:
		case name == addrGroup:
			addr = addressAround(text, start, end)
		default:
			if fields == nil {
				fields = map[string]string{}
			}
			fields[name] = string(text[start:end])
			if name == "account" || name == "user" && account == nil {
				account = text[start:end]
			}
		}
	}
	if !addr.IsValid() {
		return foreign
	}
	m.fields = fields
	return m.failed(addr, account, "match")
}

// addressAround returns the whole address of which text[start:end] is part. A greedy ".*" before <ADDR>
// leaves it only the 8.51.100.7 of 198.51.100.7, which is somebody else.
func addressAround(text []byte, start, end int) netip.Addr {
	if text[start] == '[' {
		return address(text[start+1 : end-1])
	}
	from, to := start, end
	for from > 0 && tokenBytes[text[from-1]] {
		from--
	}
	for to < len(text) && tokenBytes[text[to]] {
		to++
	}
	return lastAddress(text[from:to])
}

// otherTags finds the rest of fail2ban's tags, unless one is the name of a group.
var otherTags = regexp.MustCompile(`(?:^|[^?P]|[^?]P|[^(]\?)(</?F-[\w-]+/?>|<(?:HOST|IP[46]|DNS|CIDR|SUBNET|SKIPLINES)>)`)

// Slips lists what New accepts in the Spec, but what cannot do as its author meant.
func (s Spec) Slips() (slips []string) {
	for _, text := range slices.Concat(s.Match, s.Ignore) {
		if found := otherTags.FindStringSubmatch(expand(text)); found != nil {
			slips = append(slips, fmt.Sprintf("the pattern `%s` takes %s for plain text: write <ADDR> for the client and <F-USER> for the account, and no other tag", text, found[1]))
		}
	}
	if s.Fail2ban != nil {
		for _, key := range s.Fail2ban.Unused {
			slips = append(slips, fmt.Sprintf("the filter %s has no option %q", s.Fail2ban.Name, key))
		}
	}
	return slips
}
