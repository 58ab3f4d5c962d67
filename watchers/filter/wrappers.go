package filter

import (
	"bytes"
	"regexp"
	"slices"
)

// wrappers takes lines out of what a container's engine has put around them.
type wrappers struct {
	docker     docker
	kubernetes pieces
}

// unwrap returns what the program wrote, valid until the next call, and the engine's stamp for it.
// The line is nil while its last piece is still to come.
func (w *wrappers) unwrap(record []byte) (line, stamp []byte) {
	if !mayBeWrapped(record) {
		return record, nil
	}
	if record[0] == '{' {
		return w.docker.unwrap(record)
	}
	// Kubernetes writes "TIME STREAM F LINE", with a P for each piece but the last.
	stamp, rest := word(record)
	if !starts(rest, "stdout ") && !starts(rest, "stderr ") || !isDigit(record[0]) || len(skipISO(stamp)) > 0 {
		return record, nil
	}
	tag, line := word(rest[len("stdout "):])
	if string(tag) != "F" && string(tag) != "P" {
		return record, nil
	}
	return w.kubernetes.join(rest, line, tag[0] == 'F'), stamp
}

// mayBeWrapped rules out most lines by a few bytes, among them those with rsyslog's time and a host after it.
func mayBeWrapped(record []byte) bool {
	const host = len("2026-12-21T12:08:27.123456+01:00 ")
	if len(record) > host && record[host-4] == ':' && record[host] != 's' {
		return record[0] == '{'
	}
	return len(record) > 10 && (record[0] == '{' || record[10] == 'T')
}

// pieces puts together the lines that an engine has cut. No piece can be read by itself, since a client
// could choose how it begins. Standard output and standard error are cut separately.
type pieces [2][]byte

// maxJoined is the longest line that a log may have.
const maxJoined = 64 << 10

// join returns the whole line once its last piece has come, unless it is too long.
func (p *pieces) join(stream, piece []byte, last bool) []byte {
	held := &p[0]
	if starts(stream, "stderr") {
		held = &p[1]
	}
	if last && len(*held) == 0 {
		return piece
	}
	if len(*held) <= maxJoined {
		*held = append(*held, piece...)
	}
	if !last {
		return nil
	}
	line := *held
	*held = line[:0]
	if len(line) > maxJoined {
		return nil
	}
	return line
}

// dockerWords finds what only a pattern for Docker's raw JSON has: one of its keys, or the escaped end of its line.
var dockerWords = regexp.MustCompile(`"(?:log|stream)\\?"|\\\\n\\?"`)

func anyForRawDocker(patterns ...[]string) bool {
	return slices.ContainsFunc(slices.Concat(patterns...), dockerWords.MatchString)
}

// withoutColours takes all of the terminal's colour codes out of a line. The result is valid until the next call.
func (f *Filter) withoutColours(line []byte) []byte {
	i := bytes.IndexByte(line, escape)
	if i < 0 {
		return line
	}
	f.plain = f.plain[:0]
	for ; i >= 0; i = bytes.IndexByte(line, escape) {
		rest := skipColours(line[i:])
		if len(rest) == len(line)-i { // It is some other code, which stays.
			i++
			rest = line[i:]
		}
		f.plain = append(f.plain, line[:i]...)
		line = rest
	}
	f.plain = append(f.plain, line...)
	return f.plain
}
