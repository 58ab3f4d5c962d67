package notice

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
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

// fullHostname returns what hostname -f would print, or "" if that has no domain.
func fullHostname(ctx context.Context) string {
	name := hostname()
	if !strings.Contains(name, ".") {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		name, _ = net.DefaultResolver.LookupCNAME(ctx, name)
	}
	name = strings.TrimSuffix(name, ".")
	if !strings.Contains(name, ".") {
		return ""
	}
	return name
}

// An envelope says who sends a mail, and who gets it.
type envelope struct {
	host string // the full name, if there is one
	from *mail.Address
	to   []string
}

func (m Mail) envelope(ctx context.Context, to []string) envelope {
	e := envelope{host: fullHostname(ctx), from: m.From, to: to}
	if e.from == nil {
		e.from = &mail.Address{Name: "autoban", Address: "autoban@" + cmp.Or(e.host, hostname())}
	}
	return e
}

// addressLiteral is what RFC 5321 has a host without a full name say in EHLO.
func addressLiteral(conn net.Conn) string {
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	if local.Addr().Is4() {
		return "[" + local.Addr().String() + "]"
	}
	return "[IPv6:" + local.Addr().WithZone("").String() + "]"
}

// A partlySent error says that the server took the mail for some recipients, and why it refused each of the others.
type partlySent map[string]error

func (p partlySent) Error() string {
	var reasons []string
	for _, recipient := range slices.Sorted(maps.Keys(p)) {
		reasons = append(reasons, fmt.Sprintf("%s is refused: %.400s", recipient, p[recipient]))
	}
	return strings.Join(reasons, "\n")
}

// Check tests the mail settings. It names the recipients to the server, and sends nothing.
func (m Mailing) Check(ctx context.Context) (found string, err error) {
	if m.Server != "" {
		return m.Server + " takes mail for this; none was sent", m.sendSMTP(ctx, m.envelope(ctx, m.To), nil)
	}
	path, err := exec.LookPath(m.Sendmail[0])
	if err != nil {
		return "", fmt.Errorf("%w: install a mail program, or set server in [mail]", err)
	}
	return "mail goes to " + path + "; none was sent", nil
}

func (m Mail) deliver(ctx context.Context, e envelope, message []byte) error {
	if m.Server != "" {
		return m.sendSMTP(ctx, e, message)
	}
	words := slices.Concat(m.Sendmail, []string{"-i"})
	if m.From != nil {
		words = append(words, "-f", m.From.Address)
	}
	local := bytes.ReplaceAll(message, []byte("\r\n"), []byte("\n"))
	return program.Run(ctx, slices.Concat(words, []string{"--"}, e.to), bytes.NewReader(local))
}

// sendSMTP sends a message to the recipients that the server accepts. With a nil message, it only checks that all are accepted.
func (m Mail) sendSMTP(ctx context.Context, e envelope, message []byte) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", m.Server)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	refused, err := m.converse(boundedConn{conn, io.LimitReader(conn, 1<<20)}, e, message)
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("%s does not answer in time", m.Server)
	case err != nil:
		return fmt.Errorf("%s: %.400s", m.Server, err.Error())
	case len(refused) > 0:
		return fmt.Errorf("%s: %w", m.Server, refused)
	}
	return nil
}

func (m Mail) converse(conn net.Conn, e envelope, message []byte) (partlySent, error) {
	client, err := m.greet(conn, cmp.Or(e.host, addressLiteral(conn)))
	if err != nil {
		return nil, err
	}
	defer func() { _ = client.Quit() }()
	if err := client.Mail(e.from.Address); err != nil {
		return nil, fmt.Errorf("the sender %s is refused: %w", e.from.Address, err)
	}
	refused, accepted := partlySent{}, false
	for _, recipient := range e.to {
		if err := client.Rcpt(recipient); err != nil {
			refused[recipient] = err
		} else {
			accepted = true
		}
	}
	if !accepted {
		return nil, errors.New(refused.Error())
	} else if message == nil {
		return refused, nil
	}
	data, err := client.Data()
	if err != nil {
		return nil, err
	}
	_, err = data.Write(message)
	return refused, errors.Join(err, data.Close())
}

// A boundedConn keeps an endless reply from filling the memory.
type boundedConn struct {
	net.Conn
	reader io.Reader
}

func (c boundedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// greet returns a client that has switched to TLS and logged in, if it is to.
func (m Mail) greet(conn net.Conn, ownName string) (*smtp.Client, error) {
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
	} else if err := client.Hello(ownName); err != nil {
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
