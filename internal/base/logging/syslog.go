package logging

import (
	"bytes"
	"io"
	"log/syslog"
	"slices"
	"strings"
)

// A syslogWriter passes the lines of a text handler on to syslog, which has its own time and level.
// Only one goroutine writes at a time: the queue's, or the one that holds the handler's lock.
type syslogWriter struct {
	fallback io.Writer
	conn     *syslog.Writer
}

// Write sends each line as a message of its own, since the queue writes several at once.
func (w *syslogWriter) Write(lines []byte) (int, error) {
	for line := range bytes.Lines(lines) {
		if _, err := w.writeLine(line); err != nil {
			return 0, err
		}
	}
	return len(lines), nil
}

func (w *syslogWriter) writeLine(line []byte) (int, error) {
	var err error
	if w.conn == nil {
		w.conn, err = syslog.New(syslog.LOG_DAEMON, "autoban")
		if err != nil {
			return w.fallback.Write(line)
		}
	}
	_, rest, _ := strings.Cut(string(line), "level=")
	level, message, _ := strings.Cut(rest, " ")
	c := w.conn
	send := [...]func(string) error{c.Emerg, c.Alert, c.Crit, c.Err, c.Warning, c.Notice, c.Info, c.Debug}
	if send[slices.Index(levelNames, level)](message) != nil {
		return w.fallback.Write(line)
	}
	return len(line), nil
}
