package fail2ban

import (
	"bytes"
	"errors"
	"regexp"
	"regexp/syntax"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/dlclark/regexp2"
)

// timeLimit is how long an expression that backtracks may take over one try at a line.
// The engine adds a tick of its clock, which is another 100 ms.
const timeLimit = 100 * time.Millisecond

// ErrTooSlow is the error for a line on which an expression has reached its time limit.
var ErrTooSlow = errors.New("the expression took too long")

// An expression is a compiled Python expression. It is safe for concurrent use.
type expression struct {
	names    []string // of the groups, from 1
	literals literals
	sketch   sketch // of the literals

	// One of these is set.
	linear       *regexp.Regexp
	backtracking *regexp2.Regexp

	// wide returns the twin for text beyond ASCII, whose large classes are slower to compile and to run.
	wide func() (*expression, error)
}

func compile(python string, multiline bool) (*expression, error) {
	e, err := compileFor(python, multiline, true)
	if err != nil {
		return nil, err
	}
	e.wide = sync.OnceValues(func() (*expression, error) { return compileFor(python, multiline, false) })
	return e, nil
}

func compileFor(python string, multiline, ascii bool) (*expression, error) {
	t, err := translate(python, multiline, ascii)
	if err != nil {
		return nil, err
	}
	e := &expression{names: t.names}
	// What Go's parser refuses, such as a repeat above 1,000, may still be good Python.
	if tree, err := syntax.Parse(t.linear.String(), syntax.Perl); err == nil {
		e.literals = literalsOf(tree)
		e.sketch = e.literals.sketch()
		if !t.backtracks {
			e.linear, err = regexp.Compile(t.linear.String())
			return e, err
		}
	}
	e.backtracking, err = regexp2.Compile(t.exact.String(), regexp2.None)
	if err != nil {
		return nil, withoutTranslation(err)
	}
	e.backtracking.MatchTimeout = timeLimit
	return e, nil
}

var quotedExpression = regexp.MustCompile("(?s)^error parsing regexp: | in `.*")

// withoutTranslation cuts from an error the expression that the user never wrote.
func withoutTranslation(err error) error {
	return errors.New(quotedExpression.ReplaceAllString(err.Error(), ""))
}

// A match holds where each group starts and ends, or -1. It is nil if there was none.
type match []int

func (m match) has(group int) bool { return m[2*group] >= 0 }

func (m match) of(text []byte, group int) []byte { return text[m[2*group]:m[2*group+1]] }

func (e *expression) find(text []byte) (match, error) {
	if e.wide != nil && !isASCII(text) {
		if wide, err := e.wide(); err == nil { // Otherwise it is too large, and the narrow classes must do.
			e = wide
		}
	}
	if !e.literals.allIn(text) {
		return nil, nil
	} else if e.linear != nil {
		return e.linear.FindSubmatchIndex(text), nil
	}
	runes := bytes.Runes(text)
	found, err := e.backtracking.FindRunesMatch(runes)
	if err != nil { // The limit is on the wall clock, so a stall of the whole process runs it out too.
		found, err = e.backtracking.FindRunesMatch(runes)
	}
	if err != nil {
		return nil, ErrTooSlow
	} else if found == nil {
		return nil, nil
	}
	m := make(match, 0, 2*len(e.names))
	for i := range e.names {
		if g := found.GroupByNumber(i); len(g.Captures) > 0 {
			m = append(m, g.Index, g.Index+g.Length)
		} else {
			m = append(m, -1, -1)
		}
	}
	if len(runes) != len(text) {
		m.runesToBytes(text)
	}
	return m, nil
}

func isASCII(text []byte) bool {
	var all byte
	for _, c := range text {
		all |= c
	}
	return all < utf8.RuneSelf
}

func (m match) runesToBytes(text []byte) {
	offsets := []int{0}
	for at := 0; at < len(text); {
		_, size := utf8.DecodeRune(text[at:])
		at += size
		offsets = append(offsets, at)
	}
	for i, index := range m {
		if index >= 0 {
			m[i] = offsets[index]
		}
	}
}
