package ami

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"autoban/internal/base/manager"
	"autoban/watchers"
)

const (
	// firstEventTime is how long the event of our own login may take. A user without the permission never gets it.
	firstEventTime = 2 * time.Second
	// noEventsTime is how much longer a login that has heard nothing is kept, before another is tried.
	noEventsTime = 6 * time.Second
	// pongTime is the most that an answer to a ping may take.
	pongTime = 10 * time.Second
)

// A session is one connection that has logged in. It belongs to one goroutine.
type session struct {
	conn   *manager.Conn
	parser parser
}

func (c *Config) login(ctx context.Context, report func(watchers.Event), skipped func(string)) (*session, error) {
	user := manager.User{Address: c.Address, Username: c.Username, Secret: c.Secret, MD5: c.MD5, TLS: c.TLS}
	conn, err := user.Login(ctx, "security")
	if err != nil {
		return nil, err
	}
	return &session{conn, parser{failures: c.Events, self: c.Username, onEvent: report, onSkip: skipped}}, nil
}

// read reports whether anything came in time.
func (s *session) read(until time.Time) (bool, error) {
	_ = s.conn.SetDeadline(until)
	err := s.parser.readFrom(s.conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return false, nil
	} else if err != nil {
		return false, manager.Lost(err)
	}
	return true, nil
}

// awaitSecurityEvent reports whether security events come through within some time.
func (s *session) awaitSecurityEvent(within time.Duration) (bool, error) {
	until := time.Now().Add(within)
	for !s.parser.security {
		if came, err := s.read(until); !came {
			return false, err
		}
	}
	return true, nil
}

// readUntilQuiet reads until nothing has come for some time. It moves the deadline only when that has passed, since
// moving it after each event would delay the event's verdict.
func (s *session) readUntilQuiet(quiet time.Duration) error {
	for until := time.Now().Add(quiet); time.Until(until) > 0; until = s.parser.heard.Add(quiet) {
		err := s.conn.SetDeadline(until)
		for err == nil {
			err = s.parser.readFrom(s.conn)
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return manager.Lost(err)
		}
	}
	return nil
}

// ping returns an error if nothing comes in reply.
func (s *session) ping(keepAlive time.Duration) error {
	until := time.Now().Add(min(max(keepAlive, time.Second), pongTime))
	_ = s.conn.SetDeadline(until)
	if _, err := io.WriteString(s.conn, "Action: Ping\r\nActionID: ping\r\n\r\n"); err != nil {
		return manager.Lost(err)
	}
	if came, err := s.read(until); came || err != nil {
		return err
	}
	return errors.New("connection lost: no answer to a ping")
}

func (s *session) close() { _ = s.conn.Close() }
