package rig

import (
	"fmt"
	"io"
	"mime/quotedprintable"
	"net/mail"
	"os/exec"
	"strings"
	"testing"
)

// A MailServer is aiosmtpd on a node's loopback.
type MailServer struct {
	*Process
	t testing.TB
}

// A Letter is a mail that the server has taken.
type Letter struct {
	Hello, From, Data string
	To                []string

	Header mail.Header
	Body   string
}

// StartMailServer starts tests/testdata/smtpd.py with some arguments.
func StartMailServer(n *Node, args ...string) MailServer {
	p := n.Start(exec.Command("/usr/bin/python3", append([]string{"tests/testdata/smtpd.py"}, args...)...))
	p.AwaitLog("listening")
	return MailServer{p, n.T}
}

// Letters returns the mail that has arrived.
func (s MailServer) Letters() (letters []Letter) {
	for line := range strings.Lines(s.Stdout.String()) {
		if strings.HasSuffix(line, "\n") {
			l := Decode[Letter](s.t, line)
			message, err := mail.ReadMessage(strings.NewReader(l.Data))
			Check(s.t, err)
			body, err := io.ReadAll(quotedprintable.NewReader(message.Body))
			Check(s.t, err)
			l.Header, l.Body = message.Header, string(body)
			letters = append(letters, l)
		}
	}
	return letters
}

// Await waits until so many letters have arrived, and returns all.
func (s MailServer) Await(count int) (letters []Letter) {
	s.t.Helper()
	Eventually(s.t, fmt.Sprint(count, " mails have come"), func() bool { letters = s.Letters(); return len(letters) >= count })
	return letters
}
