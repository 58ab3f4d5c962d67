package config

import (
	"fmt"
	"regexp"
	"strings"
)

// A position is where something was said: a line of the file, or an environment variable.
type position struct {
	file string
	line int
}

func (p position) String() string {
	if p.line == 0 {
		return p.file
	}
	return fmt.Sprintf("%s:%d", p.file, p.line)
}

type entry struct {
	position
	key, raw string
	literal  bool // from the environment: there are no quotes or comments to take off
}

var (
	headerLine = regexp.MustCompile(`^\[\s*([^\]]*?)\s*\]\s*(?:[;#].*)?$`)
	entryLine  = regexp.MustCompile(`^([\w.-]+)\s*(?:=>|=|:)[\s\x{a0}]*`)
)

// parse reads INI as PHP, Python and Asterisk write it. No error quotes a line, which could hold a secret.
func (f *File) parse(file, content string) {
	var current *Section
	at := position{file: file}
	for line := range strings.Lines(content) {
		at.line++
		line = strings.TrimSpace(strings.TrimPrefix(line, "\uFEFF"))
		if line == "" || line[0] == ';' || line[0] == '#' {
			continue
		}
		if m := headerLine.FindStringSubmatch(line); m != nil {
			current = f.section(m[1], at)
		} else if m := entryLine.FindStringSubmatch(line); m == nil {
			f.fail(at, "expected [section], key = value, or a comment after ;")
		} else if current == nil {
			f.fail(at, "%s comes before any section: put it under one, such as [autoban]", m[1])
		} else {
			current.entries = append(current.entries, entry{position: at, key: strings.ToLower(m[1]), raw: line[len(m[0]):]})
		}
	}
}

// A Syntax says where a comment begins in a value without quotes.
type Syntax uint8

// The syntaxes.
const (
	Plain    Syntax = iota // at ; or at # after a space
	secret                 // at ; only, as AutoBan has it
	Verbatim               // at ; after a space: for patterns, templates and commands
)

func (e entry) value(s Syntax) (string, error) {
	raw := e.raw
	if e.literal {
		return raw, nil
	} else if inner, ok := unquote(raw, s); ok {
		return inner, nil
	} else if s == secret && raw != "" && strings.Count(raw, raw[:1]) == 1 && (raw[0] == '"' || raw[0] == '\'') {
		return "", fmt.Errorf("the quote %s is never closed", raw[:1])
	}
	var quote byte
	for i := range len(raw) {
		afterSpace := i == 0 || raw[i-1] == ' ' || raw[i-1] == '\t'
		switch c := raw[i]; {
		case quote != 0:
			if c == quote {
				quote = 0
			}
		case s == Verbatim && afterSpace && (c == '"' || c == '\'') && strings.IndexByte(raw[i+1:], c) >= 0:
			quote = c
		case c == ';' && (afterSpace || s != Verbatim && raw[i-1] != '\\'), c == '#' && afterSpace && s == Plain:
			return unescape(strings.TrimSpace(raw[:i]), s), nil
		}
	}
	return unescape(raw, s), nil
}

// unescape reads Asterisk's way to write a semicolon.
func unescape(text string, s Syntax) string {
	if s == Verbatim {
		return text
	}
	return strings.ReplaceAll(text, `\;`, ";")
}

// unquote reads a value that is in quotes as a whole, but for a comment.
func unquote(raw string, s Syntax) (string, bool) {
	if raw == "" || raw[0] != '"' && raw[0] != '\'' {
		return "", false
	}
	for i := 1; i < len(raw); i++ {
		if raw[i] != raw[0] || raw[i-1] == '\\' && strings.IndexByte(raw[i+1:], raw[0]) >= 0 {
			continue
		}
		rest, inner := strings.TrimSpace(raw[i+1:]), raw[1:i]
		if s != Verbatim {
			inner = strings.ReplaceAll(inner, `\`+raw[:1], raw[:1])
		}
		return inner, rest == "" || rest[0] == ';' || rest[0] == '#'
	}
	return "", false
}
