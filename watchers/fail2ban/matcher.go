package fail2ban

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// ErrNoAddress is the error for a failure whose client is a host name or some other text. Names are never resolved.
var ErrNoAddress = errors.New("the client is not given by its address")

// A program is a compiled Definition, which all of its Matchers share.
type program struct {
	prefix       *expression // may be nil
	fail, ignore []*expression
	dates        []dateFormat
	maxLines     int
	takesRest    bool // the prefix finds only where its content starts
}

// restOfLine ends most prefregexes. An engine would spend more time on it than on all that comes before.
const restOfLine = "<F-CONTENT>.+</F-CONTENT>$"

func (d *Definition) compile() (*program, error) {
	p := &program{maxLines: d.MaxLines}
	var faults []error
	compileAll := func(key string, texts ...string) (all []*expression) {
		for _, text := range texts {
			e, err := compile(expandTags(text, d.NoNames), d.MaxLines > 1)
			if err != nil {
				faults = append(faults, fmt.Errorf("%s `%s`: %w", key, text, err))
			}
			all = append(all, e)
		}
		return all
	}
	p.fail, p.ignore = compileAll("failregex", d.Fail...), compileAll("ignoreregex", d.Ignore...)
	if d.Prefix != "" {
		prefix := d.Prefix
		if head, ok := strings.CutSuffix(prefix, restOfLine); ok && d.MaxLines == 1 && !strings.Contains(head, "CONTENT>") {
			prefix, p.takesRest = head+"<F-CONTENT>.</F-CONTENT>", true
		}
		p.prefix = compileAll("prefregex", prefix)[0]
	}
	if len(faults) > 0 {
		return nil, faults[0]
	}
	for i, e := range p.fail {
		if !namesClient(e) && !namesClient(p.prefix) {
			return nil, fmt.Errorf("failregex `%s` has no <HOST> or <ADDR>", d.Fail[i])
		}
	}
	patterns := d.Dates
	if len(patterns) == 0 {
		patterns = []string{"{DEFAULT}"}
	}
	for _, pattern := range patterns {
		for _, text := range spellOut(pattern) {
			format, err := compileDate(text)
			if err != nil {
				return nil, fmt.Errorf("datepattern `%s`: %w", pattern, err)
			}
			p.dates = append(p.dates, format)
		}
	}
	return p, nil
}

func namesClient(e *expression) bool {
	return e != nil && slices.ContainsFunc(e.names, func(name string) bool {
		return slices.Contains([]string{"ip4", "ip6", "dns", "host", "fid", "mlfid"}, name)
	})
}

// A Matcher reads one stream of lines, in order. It is not safe for concurrent use.
type Matcher struct {
	*program
	dater       dater
	connections connections
	window      []byte // the last lines, without their dates and each with its line end
	content     []byte
	matched     bool
}

// NewMatcher compiles the Definition if that has not been done.
func (d *Definition) NewMatcher() (*Matcher, error) {
	d.once.Do(func() { d.compiled, d.fault = d.compile() })
	if d.fault != nil {
		return nil, fmt.Errorf("filter %s: %w", d.Name, d.fault)
	}
	return &Matcher{program: d.compiled, dater: dater{formats: d.compiled.dates, zone: d.Zone}}, nil
}

// A Failure is one failed login. The zero value is none.
type Failure struct {
	Addr netip.Addr
	User string
	Time time.Time // zero if no line so far had a date
}

// Line reads a line of a file, without its line end. The error is ErrTooSlow or ErrNoAddress.
func (m *Matcher) Line(line []byte) (Failure, error) {
	m.slide()
	window, err := m.dater.cut(m.window, line)
	if err != nil {
		return Failure{}, err
	}
	failure, err := m.read(window)
	if failure.Addr.IsValid() {
		failure.Time = m.dater.time(time.Now())
	}
	return failure, err
}

// Undated is Line for one that has no date to cut out, such as an entry of the journal.
func (m *Matcher) Undated(line []byte) (Failure, error) {
	m.slide()
	return m.read(append(m.window, line...))
}

// Matched reports whether a failregex has matched the last line, even if that made no failure.
func (m *Matcher) Matched() bool { return m.matched }

// slide makes room in the window for one more line.
func (m *Matcher) slide() {
	m.matched = false
	if m.maxLines == 1 {
		m.window = m.window[:0]
	} else if bytes.Count(m.window, []byte("\n")) >= m.maxLines {
		m.window = slices.Delete(m.window, 0, bytes.IndexByte(m.window, '\n')+1)
	}
}

func (m *Matcher) read(window []byte) (Failure, error) {
	window = append(window, '\n')
	m.window = window
	var found captures
	ok, err := m.search(&found)
	if err != nil {
		m.window = m.window[:0] // The next line would be just as slow.
	}
	switch {
	case !ok:
		return Failure{}, err
	case found.connected:
		ok = m.connections.merge(&found, time.Now())
	default:
		ok = !found.harmless && !found.login
	}
	if !ok || found.client() == "" {
		return Failure{}, nil
	}
	addr, err := netip.ParseAddr(found.client())
	if err != nil {
		return Failure{}, ErrNoAddress
	}
	return Failure{Addr: addr.Unmap().WithZone(""), User: found.user}, nil
}

// search reports whether a failregex matches the window, and no ignoreregex does.
func (m *Matcher) search(found *captures) (bool, error) {
	text, sketch := m.window, sketchOf(m.window)
	start := slices.IndexFunc(m.fail, func(e *expression) bool { return sketch.covers(&e.sketch) && e.literals.allIn(text) })
	if start < 0 {
		return false, nil
	}
	// With this many failregexes, fail2ban also tries the ignoreregexes on the whole window, prefix and all.
	if len(m.fail) > len(m.ignore)+2 {
		if ignored, err := m.ignores(text); ignored {
			return false, err
		}
	}
	if m.prefix != nil {
		at, err := m.prefix.find(text)
		if at == nil {
			return false, err
		}
		content := found.add(m.prefix, at, text)
		if len(content) > 0 && m.takesRest {
			text = text[at[1]-len(content):]
		} else if len(content) > 0 {
			m.content = append(append(m.content[:0], content...), '\n')
			text = m.content
		}
	}
	for _, e := range m.fail[start:] {
		if !sketch.covers(&e.sketch) {
			continue
		}
		at, err := e.find(text)
		if err != nil {
			return false, err
		} else if at == nil {
			continue
		}
		m.matched = true
		found.add(e, at, text)
		if m.maxLines > 1 {
			text, m.window = takeLines(text, e, at)
		}
		ignored, err := m.ignores(text)
		return !ignored, err
	}
	return false, nil
}

// ignores is true with an error too, since the line may be one to ignore.
func (m *Matcher) ignores(text []byte) (bool, error) {
	for _, e := range m.ignore {
		if at, err := e.find(text); at != nil || err != nil {
			return true, err
		}
	}
	return false, nil
}

// takeLines parts the lines that a match has used from the others, which may yet serve another match.
func takeLines(text []byte, e *expression, at match) (used, others []byte) {
	start := 0
	for line := range bytes.Lines(text) {
		end := start + len(line)
		isUsed := at[0] < end-1 && at[1] > start || at[0] == start
		for group, name := range e.names {
			if name == "skiplines" && at[2*group] <= start && end <= at[2*group+1] {
				isUsed = false
			}
		}
		if isUsed {
			used = append(used, line...)
		} else {
			others = append(others, line...)
		}
		start = end
	}
	return used, others
}
