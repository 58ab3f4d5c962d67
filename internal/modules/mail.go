package modules

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/mail"
	"strconv"
	"strings"
	"time"

	"github.com/kballard/go-shellquote"

	"autoban/internal/config"
	"autoban/internal/output/notice"
)

// mailSettings are the [mail] section.
type mailSettings struct {
	notice.Mail // without its TLS
	tls         config.TLS
}

func defaultMail() mailSettings {
	return mailSettings{Mail: notice.Mail{Sendmail: []string{"/usr/sbin/sendmail"}, Digest: time.Minute}}
}

func (c *Config) readMail(s *config.Section) {
	m := &c.mail.Mail
	config.GetAs(s, "sendmail", config.Verbatim, &m.Sendmail, func(text string) ([]string, error) {
		words, err := shellquote.Split(text)
		if err != nil || len(words) == 0 {
			return nil, errors.New("name a program, and any arguments")
		}
		return words, nil
	})
	config.Get(s, "from", &m.From, func(text string) (*mail.Address, error) {
		address, err := mail.ParseAddress(text)
		if err != nil {
			return nil, fmt.Errorf("%q is not a mail address, such as autoban@example.org", text)
		}
		return address, nil
	})
	config.Get(s, "digest", &m.Digest, config.Time)
	config.Get(s, "rdns", &m.ReverseDNS, config.Bool)
	readMailServer(&c.mail, s)
}

func readMailServer(m *mailSettings, s *config.Section) {
	port := 25
	config.Get(s, "port", &port, config.Between(1, math.MaxUint16))
	config.Get(s, "server", &m.Server, config.UnlessEmpty(func(server string) (string, error) {
		address := server
		if _, _, err := net.SplitHostPort(server); err != nil {
			address = net.JoinHostPort(strings.Trim(server, "[]"), strconv.Itoa(port))
		}
		if _, err := config.HostPort(address); err != nil || strings.ContainsAny(server, "/@ \t") {
			return "", errors.New("write a host, or a host with a port such as mail.example.org:587")
		}
		return address, nil
	}))
	m.tls = config.ReadTLS(s)
	if !m.tls.On && !s.Has("tls") {
		// Nobody can listen in on loopback, and a mail server there mostly has a certificate of its own making.
		m.tls = config.TLS{On: true, SkipVerify: m.OnLoopback()}
		m.TLSOptional = m.OnLoopback()
	}
	config.Get(s, "username", &m.Username, config.Text)
	s.Secret("password", &m.Password)
	switch {
	case (m.Username == "") != (m.Password == ""):
		s.Fail("username", "give both a username and a password, or neither")
	case m.Username != "" && m.Server == "":
		s.Fail("username", "it needs a server")
	case m.Username != "" && !m.tls.On && !m.OnLoopback():
		s.Fail("tls", "the password would cross the network in the clear: set tls = yes")
	}
}
