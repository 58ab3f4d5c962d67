package logging

import (
	"io"
	"log/syslog"
	"slices"
	"strings"
)

// A syslogWriter passes the lines of a text handler on to syslog, which has its own time and level.
// The handler writes one line at a time, and its lock guards conn.
type syslogWriter struct {
	fallback io.Writer
	conn     *syslog.Writer
}

func (w *syslogWriter) Write(line []byte) (int, error) {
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
