package ami

import (
	"context"
	"crypto/md5"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"autoban/watchers"
)

const (
	// loginTime covers connecting and logging in. Asterisk takes a second to refuse.
	loginTime = 8 * time.Second
	// firstEventTime is how long the event of our own login may take. A user without the permission never gets it.
	firstEventTime = 2 * time.Second
	// noEventsTime is how much longer a login that has heard nothing is kept, before another is tried.
	noEventsTime = 6 * time.Second
	// pongTime is the most that an answer to a ping may take.
	pongTime = 10 * time.Second
)

// A session is one connection that has logged in. It belongs to one goroutine.
type session struct {
	conn        net.Conn
	parser      parser
	actions     int
	reply       *reply
	stopClosing func() bool
}

type reply struct {
	success            bool
	message, challenge string
}

func (c *Config) login(ctx context.Context, report func(watchers.Event), skipped func(string)) (*session, error) {
	deadline := time.Now().Add(loginTime)
	conn, err := c.dial(ctx, deadline)
	if err != nil {
		return nil, err
	}
	s := &session{conn: conn, stopClosing: context.AfterFunc(ctx, func() { _ = conn.Close() })}
	s.parser = parser{failures: c.Events, self: c.Username, onEvent: report, onSkip: skipped, onResponse: func(m *message) {
		if s.reply == nil {
			s.reply = &reply{
				strings.EqualFold(string(m.field("Response")), "Success"), string(m.field("Message")), string(m.field("Challenge")),
			}
		}
	}}
	_ = conn.SetDeadline(deadline) // It fails only on a closed connection, and so does all that follows.
	if err := s.authenticate(c); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (c *Config) dial(ctx context.Context, deadline time.Time) (conn net.Conn, err error) {
	dialer := &net.Dialer{Deadline: deadline, KeepAlive: -1} // Pings see more than TCP's keep-alives.
	if c.TLS != nil {
		conn, err = (&tls.Dialer{NetDialer: dialer, Config: c.TLS}).DialContext(ctx, "tcp", c.Address)
	} else {
		conn, err = dialer.DialContext(ctx, "tcp", c.Address)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return nil, fmt.Errorf("%w: name the certificate's issuer in tls_ca, and its host name in tls_name", err)
	} else if err != nil {
		return nil, fmt.Errorf("%w: is Asterisk running, with enabled = yes in manager.conf?", withoutLocalPort(err))
	}
	return conn, nil
}

// withoutLocalPort makes the same fault read the same each time.
func withoutLocalPort(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

func (s *session) authenticate(c *Config) error {
	for !s.parser.started {
		if err := s.parser.readFrom(s.conn); err != nil {
			return fmt.Errorf("no greeting (%w): is this the AMI's port, and tls set as in manager.conf?", withoutLocalPort(err))
		}
	}
	if !s.parser.greeted {
		return errors.New("the server is not an Asterisk Manager Interface: check server and port")
	}
	proof := "Secret: " + c.Secret
	if c.MD5 {
		r, err := s.ask("Challenge", "AuthType: MD5")
		if err != nil {
			return err
		}
		proof = fmt.Sprintf("AuthType: MD5\r\nKey: %x", md5.Sum([]byte(r.challenge+c.Secret)))
	}
	r, err := s.ask("Login", "Username: "+c.Username, proof, "Events: security")
	if err == nil && !r.success {
		return fmt.Errorf("login refused (%.80q): manager.conf needs a section [%s] with the same secret, "+
			"and a permit line for this host", r.message, c.Username)
	}
	return err
}

func (s *session) send(action string, fields ...string) error {
	s.actions++
	lines := append([]string{"Action: " + action, fmt.Sprint("ActionID: ", s.actions)}, fields...)
	_, err := io.WriteString(s.conn, strings.Join(lines, "\r\n")+"\r\n\r\n")
	return err
}

// ask sends an action and returns the next response, even if the connection ends right after it.
func (s *session) ask(action string, fields ...string) (*reply, error) {
	err := s.send(action, fields...)
	for err == nil && s.reply == nil {
		err = s.parser.readFrom(s.conn)
	}
	r := s.reply
	s.reply = nil
	if r == nil {
		return nil, fmt.Errorf("no answer to %s: %w", action, withoutLocalPort(err))
	}
	return r, nil
}

// read reports whether anything came in time.
func (s *session) read(until time.Time) (bool, error) {
	_ = s.conn.SetDeadline(until)
	err := s.parser.readFrom(s.conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("connection lost: %w", withoutLocalPort(err))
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
			return fmt.Errorf("connection lost: %w", withoutLocalPort(err))
		}
	}
	return nil
}

// ping returns an error if nothing comes in reply.
func (s *session) ping(keepAlive time.Duration) error {
	until := time.Now().Add(min(max(keepAlive, time.Second), pongTime))
	_ = s.conn.SetDeadline(until)
	if err := s.send("Ping"); err != nil {
		return fmt.Errorf("connection lost: %w", withoutLocalPort(err))
	}
	if came, err := s.read(until); came || err != nil {
		return err
	}
	return errors.New("connection lost: no answer to a ping")
}

func (s *session) close() {
	s.stopClosing()
	_ = s.conn.Close()
}
