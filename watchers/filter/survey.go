package filter

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// A Survey keeps the first lines of a log, to suggest why a filter recognises none. The zero value is ready for use.
type Survey struct {
	lines [][]byte
}

const (
	surveyLines = 200
	maxPrefix   = 120 // bytes that an unknown prefix may have
)

// Add takes a copy of the line, unless the survey has enough.
func (s *Survey) Add(line []byte) {
	if len(s.lines) < surveyLines {
		line, _ = new(wrappers).unwrap(line)
		s.lines = append(s.lines, bytes.Clone(line[:min(len(line), maxSyslogLine)]))
	}
}

// Hint returns the likeliest cause and its cure, or "" if the lines suggest none. It is safe for a terminal.
func (s *Survey) Hint(spec Spec) string {
	name, _, _ := strings.Cut(strings.ToLower(spec.Name), ":")
	i := slices.Index(Names(), name)
	isJSON := s.most(looksLikeJSON)
	switch {
	case spec.Address != "" && !isJSON:
		return "the lines are not JSON, so have the program log JSON or write a match pattern"
	case spec.Address != "":
		return "name the field that holds the client's address, with dots between its levels"
	case len(spec.Contains) > 0 && isJSON:
		return "the lines are JSON, where contains reads only the message and the usual fields for a client, so name the fields with address and failure"
	case i < 0:
		return ""
	}
	p := &programs[i]
	if name != "http" && s.most(isAccessLine) {
		return "this looks like an access log, so use the filter http or follow the error log"
	}
	if isJSON {
		return "the lines are JSON, so name their fields with address and failure, or use the filter http for Caddy and Traefik"
	}
	if prefix := s.unknownPrefix(p); isComposePrefix(prefix) {
		return fmt.Sprintf("its messages follow %q, which does not say what program wrote them, so use docker compose logs --no-log-prefix SERVICE", prefix)
	} else if prefix != nil {
		return fmt.Sprintf("its messages seem to follow %q, which is an unknown prefix or another program's tag, so change the log's format", prefix)
	}
	if other := s.likeliestProgram(); other != "" {
		return "the filter " + other + " recognises some, so this may be the wrong log or the wrong filter"
	}
	return ""
}

func (s *Survey) most(is func(line []byte) bool) bool {
	n := 0
	for _, line := range s.lines {
		if is(line) {
			n++
		}
	}
	return n > len(s.lines)/2
}

func isAccessLine(line []byte) bool {
	_, _, ok := cutAccessLine(line)
	return ok
}

// isComposePrefix finds "SERVICE-1 | ". No filter takes that off: such a log mixes all services, and the client of one
// that leaves line breaks unescaped could write lines in another's name.
func isComposePrefix(prefix []byte) bool {
	words := bytes.Fields(prefix)
	return len(words) > 1 && ends(words[1], "|")
}

// unknownPrefix returns the start of a line whose rest the program's aggressive filter would count.
func (s *Survey) unknownPrefix(p *program) []byte {
	g := p.newGrammar()
	for _, line := range s.lines {
		for i := 1; i < min(len(line), maxPrefix); i++ {
			if tokenBytes[line[i-1]] {
				continue
			}
			m := message{line: line, text: line[i:], times: 1, aggressive: true}
			if m.counts(g.read(&m)) {
				return line[:i]
			}
		}
	}
	return nil
}

// likeliestProgram names the built-in filter that recognises the most lines.
func (s *Survey) likeliestProgram() (name string) {
	most := 0
	for i := range programs {
		f, n := Filter{program: &programs[i]}, 0
		for _, line := range s.lines {
			if f.Recognises(line) {
				n++
			}
		}
		if n > most {
			name, most = programs[i].name, n
		}
	}
	return name
}
