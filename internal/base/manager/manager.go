// Package manager logs in to the Asterisk Manager Interface. What comes after that is for its callers to read.
package manager

import (
	"bufio"
	"bytes"
	"context"
	"crypto/md5"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

const (
	// Banner begins the server's first line.
	Banner = "Asterisk Call Manager"
	// loginTime covers connecting and logging in. Asterisk takes a second to refuse.
	loginTime = 8 * time.Second
	// maxLogin bounds what is read before the login is answered.
	maxLogin = 1 << 20
)

// A User is one of a server's manager.conf.
type User struct {
	Address          string // host and port
	Username, Secret string
	MD5              bool        // log in by challenge, so that the secret is never sent
	TLS              *tls.Config // nil for none
}

// A Conn has logged in. Reading it starts with the banner, since events can come before the login's answer.
type Conn struct {
	net.Conn
	unread      bytes.Buffer
	stopClosing func() bool
}

func (c *Conn) Read(b []byte) (int, error) {
	if c.unread.Len() > 0 {
		return c.unread.Read(b)
	}
	return c.Conn.Read(b)
}

// Close ends the connection.
func (c *Conn) Close() error {
	c.stopClosing()
	return c.Conn.Close()
}

// Login asks for some classes of events, such as "security" or "off". The connection ends with the context.
func (u User) Login(ctx context.Context, events string) (*Conn, error) {
	deadline := time.Now().Add(loginTime)
	conn, err := u.dial(ctx, deadline)
	if err != nil {
		return nil, err
	}
	c := &Conn{Conn: conn, stopClosing: context.AfterFunc(ctx, func() { _ = conn.Close() })}
	_ = conn.SetDeadline(deadline) // It fails only on a closed connection, and so does all that follows.
	d := dialogue{out: conn, in: bufio.NewReader(io.TeeReader(io.LimitReader(conn, maxLogin), &c.unread))}
	if err := d.authenticate(u, events); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (u User) dial(ctx context.Context, deadline time.Time) (conn net.Conn, err error) {
	dialer := &net.Dialer{Deadline: deadline, KeepAlive: -1} // Pings see more than TCP's keep-alives.
	if u.TLS != nil {
		conn, err = (&tls.Dialer{NetDialer: dialer, Config: u.TLS}).DialContext(ctx, "tcp", u.Address)
	} else {
		conn, err = dialer.DialContext(ctx, "tcp", u.Address)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return nil, fmt.Errorf("%w: name the certificate's issuer in tls_ca, and its host name in tls_name", err)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: is Asterisk running, with enabled = yes in manager.conf?", withoutLocalPort(err))
	}
	return conn, nil
}

// Lost describes a failure to read or write.
func Lost(err error) error { return fmt.Errorf("connection lost: %w", withoutLocalPort(err)) }

// withoutLocalPort makes the same fault read the same each time.
func withoutLocalPort(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

type dialogue struct {
	in      *bufio.Reader
	out     io.Writer
	actions int
}

func (d *dialogue) authenticate(u User, events string) error {
	greeting, err := d.in.ReadString('\n')
	if err != nil {
		return fmt.Errorf("no greeting (%w): is this the AMI's port, and tls set as in manager.conf?", withoutLocalPort(err))
	}
	if !strings.Contains(greeting, Banner) {
		return errors.New("the server is not an Asterisk Manager Interface: check server and port")
	}
	proof := "Secret: " + u.Secret
	if u.MD5 {
		reply, err := d.ask("Challenge", "AuthType: MD5")
		if err != nil {
			return err
		}
		proof = fmt.Sprintf("AuthType: MD5\r\nKey: %x", md5.Sum([]byte(reply["Challenge"]+u.Secret)))
	}
	reply, err := d.ask("Login", "Username: "+u.Username, proof, "Events: "+events)
	if err == nil && !strings.EqualFold(reply["Response"], "Success") {
		return fmt.Errorf("login refused (%.80q): manager.conf needs a section [%s] with the same secret, "+
			"and a permit line for this host", reply["Message"], u.Username)
	}
	return err
}

// ask sends an action and returns the fields of the next response.
func (d *dialogue) ask(action string, fields ...string) (reply map[string]string, err error) {
	d.actions++
	lines := append([]string{"Action: " + action, fmt.Sprint("ActionID: ", d.actions)}, fields...)
	_, err = io.WriteString(d.out, strings.Join(lines, "\r\n")+"\r\n\r\n")
	for first := true; err == nil; {
		var line string
		line, err = d.in.ReadString('\n')
		line = strings.TrimRight(line, "\r\n")
		key, value, _ := strings.Cut(line, ":")
		if line == "" && reply != nil && err == nil {
			return reply, nil
		}
		if first && key == "Response" {
			reply = map[string]string{}
		}
		if _, repeated := reply[key]; reply != nil && !repeated {
			reply[key] = strings.TrimPrefix(value, " ")
		}
		first = line == ""
	}
	return nil, fmt.Errorf("no answer to %s: %w", action, withoutLocalPort(err))
}
