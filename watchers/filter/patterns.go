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
	logins   []match
	json     object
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

func newPatterns(spec Spec) (_ *patterns, err error) {
	p := &patterns{contains: slices.Clone(spec.Contains)}
	for _, text := range p.contains {
		if strings.TrimSpace(text) == "" {
			return nil, errors.New("contains is empty, and would count every line")
		}
		if strings.Contains(text, addrToken) {
			return nil, fmt.Errorf("contains `%s` is plain text: use match for a pattern with %s", text, addrToken)
		}
	}
	p.matches, err = compileMatches("match", spec.Match)
	if err != nil {
		return nil, err
	}
	p.logins, err = compileMatches("login", spec.Login)
	return p, err
}

func compileMatches(key string, texts []string) (matches []match, err error) {
	for _, text := range texts {
		m, err := compileMatch(text)
		if err != nil {
			return nil, fmt.Errorf("%s pattern `%s`: %w", key, text, err)
		}
		matches = append(matches, m)
	}
	return matches, nil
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
	for _, m := range slices.Concat(p.matches, p.logins) {
		names = appendGroups(names, m.re)
	}
	return names
}

func appendGroups(names []string, re *regexp.Regexp) []string {
	for _, name := range re.SubexpNames() {
		if name != "" && name != addrGroup && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// read tries the failures first, so that no choice of a name turns one into a login.
func (p *patterns) read(m *message) outcome {
	line := m.line
	if m.times > 1 {
		prefix, _, _ := cut(line, "message repeated ")
		p.unfolded = append(append(p.unfolded[:0], prefix...), m.text...)
		line = p.unfolded
	}
	if addr, account := firstMatch(p.matches, m, line); addr.IsValid() {
		return p.confirm(m, m.failed(addr, account, m.ownReason("match")))
	}
	if found := p.readContains(m, line); found != foreign || m.fault != nil {
		return found
	}
	if addr, account := firstMatch(p.logins, m, line); addr.IsValid() {
		return p.confirm(m, m.loggedIn(addr, account))
	}
	return foreign
}

// confirm holds a line that happens to be JSON to the rules for such lines.
func (p *patterns) confirm(m *message, found outcome) outcome {
	if p.json.read(m) {
		return p.json.confirm(m, found)
	}
	return found
}

func (p *patterns) readContains(m *message, line []byte) outcome {
	for _, text := range p.contains {
		if !has(line, text) {
			continue
		}
		isJSON := p.json.parse(m.text)
		if !isJSON && (!looksLikeJSON(m.text) || !m.startsProgramsText()) {
			return m.failed(sourceOf(line), nil, "contains")
		}
		if isJSON {
			if addr := p.json.sourceFor(text); addr.IsValid() {
				m.fault = nil
				return p.json.confirm(m, m.failed(addr, nil, "contains"))
			}
		}
		m.fault = errNoAddress
	}
	return foreign
}

func firstMatch(matches []match, m *message, line []byte) (addr netip.Addr, account []byte) {
	for _, match := range matches {
		if !has(line, match.literal) {
			continue
		}
		addr, account = match.read(m, line)
		if !addr.IsValid() && match.anchored && len(m.text) < len(line) {
			addr, account = match.read(m, m.text)
		}
		if addr.IsValid() {
			break
		}
	}
	return addr, account
}

func (p match) read(m *message, text []byte) (addr netip.Addr, account []byte) {
	spans := p.re.FindSubmatchIndex(text)
	if spans == nil {
		return addr, nil
	}
	for i, name := range p.re.SubexpNames() {
		if name == addrGroup && spans[2*i] >= 0 {
			addr = addressAround(text, spans[2*i], spans[2*i+1])
		}
	}
	if !addr.IsValid() {
		return addr, nil
	}
	return addr, m.takeGroups(p.re, text, spans)
}

// takeGroups adds the named groups of a match to the message's fields, and returns the one that names the account.
func (m *message) takeGroups(re *regexp.Regexp, text []byte, spans []int) (account []byte) {
	for i, name := range re.SubexpNames() {
		start, end := spans[2*i], spans[2*i+1]
		if name == "" || name == addrGroup || start < 0 {
			continue
		}
		if m.fields == nil {
			m.fields = map[string]string{}
		}
		m.fields[name] = string(text[start:end])
		if name == "account" || name == "user" && account == nil {
			account = text[start:end]
		}
	}
	return account
}

// ownReason returns the usual reason, unless a group named "unknown" has caught the server's words for no such account.
func (m *message) ownReason(usual string) string {
	if m.fields["unknown"] != "" {
		return reasonUser
	}
	return usual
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
	for _, text := range slices.Concat(s.Match, s.Ignore, s.Failure, s.Login) {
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
