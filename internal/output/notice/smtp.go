package notice

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/mail"
	"net/netip"
	"net/smtp"
	"os/exec"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/program"
)

// Mail says how mail is sent.
type Mail struct {
	Server   string   // host:port; if empty, Sendmail is run
	Sendmail []string // a program and its first arguments
	From     *mail.Address

	// TLS is used from the start on port 465, and else after STARTTLS. Nil is none.
	TLS                *tls.Config
	TLSOptional        bool // go on if the server does not offer STARTTLS
	Username, Password string

	Digest     time.Duration // the first pause between mails
	ReverseDNS bool
}

// OnLoopback reports whether the server is on this host.
func (m Mail) OnLoopback() bool {
	host, _, _ := net.SplitHostPort(m.Server)
	addr, _ := netip.ParseAddr(host)
	return host == "localhost" || addr.IsLoopback()
}

func (m Mail) sender() *mail.Address {
	if m.From != nil {
		return m.From
	}
	return &mail.Address{Name: "autoban", Address: "autoban@" + hostname()}
}

// Check tests the mail settings. It names the recipients to the server, and sends nothing.
func (m Mailing) Check(ctx context.Context) (found string, err error) {
	if m.Server != "" {
		return m.Server + " takes mail for this; none was sent", m.sendSMTP(ctx, m.To, nil)
	}
	path, err := exec.LookPath(m.Sendmail[0])
	if err != nil {
		return "", fmt.Errorf("%w: install a mail program, or set server in [mail]", err)
	}
	return "mail goes to " + path + "; none was sent", nil
}

func (m Mail) deliver(ctx context.Context, to []string, message []byte) error {
	if m.Server != "" {
		return m.sendSMTP(ctx, to, message)
	}
	words := slices.Concat(m.Sendmail, []string{"-i"})
	if m.From != nil {
		words = append(words, "-f", m.From.Address)
	}
	local := bytes.ReplaceAll(message, []byte("\r\n"), []byte("\n"))
	return program.Run(ctx, slices.Concat(words, []string{"--"}, to), bytes.NewReader(local))
}

// sendSMTP sends a message to the recipients that the server accepts. With a nil message, it only checks that all are accepted.
func (m Mail) sendSMTP(ctx context.Context, to []string, message []byte) (err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", m.Server)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = fmt.Errorf("%s does not answer in time", m.Server)
		} else if err != nil {
			err = fmt.Errorf("%s: %.400s", m.Server, err.Error())
		}
	}()
	client, err := m.greet(boundedConn{conn, io.LimitReader(conn, 1<<20)})
	if err != nil {
		return err
	} else if err := client.Mail(m.sender().Address); err != nil {
		return fmt.Errorf("the sender %s is refused: %w", m.sender().Address, err)
	}
	var refusals []error
	for _, recipient := range to {
		if err := client.Rcpt(recipient); err != nil {
			refusals = append(refusals, fmt.Errorf("%s is refused: %w", recipient, err))
		}
	}
	err = errors.Join(refusals...)
	if message != nil && len(refusals) < len(to) {
		var data io.WriteCloser
		if data, err = client.Data(); err == nil {
			_, err = data.Write(message)
			err = errors.Join(err, data.Close())
		}
	}
	_ = client.Quit()
	return err
}

// A boundedConn keeps an endless reply from filling the memory.
type boundedConn struct {
	net.Conn
	reader io.Reader
}

func (c boundedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// greet returns a client that has switched to TLS and logged in, if it is to.
func (m Mail) greet(conn net.Conn) (*smtp.Client, error) {
	host, port, _ := net.SplitHostPort(m.Server)
	settings := m.TLS.Clone()
	if settings != nil && settings.ServerName == "" {
		settings.ServerName = host
	}
	if settings != nil && port == "465" {
		conn, settings = tls.Client(conn, settings), nil
	}
	client, err := smtp.NewClient(conn, host)
	if err != nil {
		return nil, err
	} else if err := client.Hello(hostname()); err != nil {
		return nil, err
	}
	if offered, _ := client.Extension("STARTTLS"); settings != nil && offered {
		err = client.StartTLS(settings)
	} else if settings != nil && !m.TLSOptional {
		err = errors.New("it offers no STARTTLS: to send in the clear, set tls = no in [mail]")
	}
	if err == nil && m.Username != "" {
		if err = client.Auth(&login{username: m.Username, password: m.Password}); err != nil {
			err = fmt.Errorf("the login is refused: %w", err)
		}
	}
	return client, err
}

// A login speaks PLAIN, or else LOGIN, which is all that Microsoft's servers offer and net/smtp lacks.
type login struct {
	username, password string
	answers            []string
}

func (l *login) Start(server *smtp.ServerInfo) (mechanism string, first []byte, err error) {
	switch {
	case slices.Contains(server.Auth, "PLAIN"):
		return "PLAIN", []byte("\x00" + l.username + "\x00" + l.password), nil
	case slices.Contains(server.Auth, "LOGIN"):
		l.answers = []string{l.username, l.password}
		return "LOGIN", nil, nil
	}
	return "", nil, fmt.Errorf("autoban speaks PLAIN and LOGIN, and the server offers [%s]", strings.Join(server.Auth, " "))
}

func (l *login) Next(_ []byte, more bool) (answer []byte, err error) {
	if more && len(l.answers) == 0 {
		return nil, errors.New("the server asks for more than a name and a password")
	} else if more {
		answer, l.answers = []byte(l.answers[0]), l.answers[1:]
	}
	return answer, nil
}
