// Package logging makes the daemon's logger, which knows the eight syslog levels.
// It owns the connection to syslog. The commands and the daemon call it when they set up their log.
package logging

import (
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
)

// The levels that slog lacks.
const (
	Notice = slog.LevelInfo + 2
	Crit   = slog.LevelError + 2
	Alert  = slog.LevelError + 4
	Emerg  = slog.LevelError + 6
)

// Both are indexed by syslog's severity.
var (
	levels     = []slog.Level{Emerg, Alert, Crit, slog.LevelError, slog.LevelWarn, Notice, slog.LevelInfo, slog.LevelDebug}
	levelNames = []string{"EMERG", "ALERT", "CRIT", "ERR", "WARNING", "NOTICE", "INFO", "DEBUG"}
)

// ParseLevel reads the name of a syslog level.
func ParseLevel(name string) (slog.Level, error) {
	upper := strings.ToUpper(name)
	i := slices.IndexFunc(levelNames, func(known string) bool {
		return known == upper || known == "ERR" && upper == "ERROR" || known == "WARNING" && upper == "WARN"
	})
	if i < 0 {
		return 0, fmt.Errorf("%q is not a level: write one of %s", name, strings.Join(levelNames, ", "))
	}
	return levels[i], nil
}

func severity(level slog.Level) int {
	if i := slices.IndexFunc(levels, func(l slog.Level) bool { return level >= l }); i >= 0 {
		return i
	}
	return len(levels) - 1
}

// A Format is how and where the log is written.
type Format string

// The formats.
const (
	Text   Format = "text"
	JSON   Format = "json"
	Syslog Format = "syslog"
)

// ParseFormat reads the name of a format.
func ParseFormat(name string) (Format, error) {
	if f := Format(strings.ToLower(name)); f == Text || f == JSON || f == Syslog {
		return f, nil
	}
	return "", fmt.Errorf("%q is not a log format: write text, json or syslog", name)
}

// New returns a logger. Each format escapes control characters, so that no value can forge a line.
// Syslog falls back on w for as long as there is no syslog daemon.
func New(w io.Writer, format Format, level slog.Leveler) *slog.Logger {
	return slog.New(newHandler(destination(w, format), format, level))
}

// NewQueued is New for the daemon, which no reader of the log may hold up. Call flush before the process ends.
func NewQueued(w io.Writer, format Format, level slog.Leveler) (log *slog.Logger, flush func()) {
	q := newQueue(destination(w, format), func(dropped uint64) {
		log.Warn("the log's reader had stalled, so lines were dropped", "lines", dropped)
	})
	log = slog.New(newHandler(q, format, level))
	return log, q.flush
}

func destination(w io.Writer, format Format) io.Writer {
	switch format {
	case JSON:
		return jsonWriter{w}
	case Syslog:
		return &syslogWriter{fallback: w}
	}
	return w
}

func newHandler(w io.Writer, format Format, level slog.Leveler) slog.Handler {
	options := &slog.HandlerOptions{Level: level, ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.LevelKey && a.Value.Kind() == slog.KindAny {
			if level, ok := a.Value.Any().(slog.Level); ok {
				a.Value = slog.StringValue(levelNames[severity(level)])
			}
		}
		return a
	}}
	if format == JSON {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}

// EscapeJSON returns a writer that escapes DEL and the C1 controls, which JSON allows raw and some terminals obey.
func EscapeJSON(w io.Writer) io.Writer { return jsonWriter{w} }

type jsonWriter struct{ io.Writer }

func (w jsonWriter) Write(line []byte) (int, error) {
	escaped := make([]byte, 0, len(line))
	for _, r := range string(line) {
		if r >= 0x7f && r <= 0x9f {
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		} else {
			escaped = append(escaped, string(r)...)
		}
	}
	_, err := w.Writer.Write(escaped)
	return len(line), err
}
