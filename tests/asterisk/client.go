package asterisk

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/textproto"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// A Client is a scripted SIP client, which can be shaped like any phone or guesser.
type Client struct {
	// Copies is how many times each request is sent, as if the answers were slow.
	Copies int
	// Wait is how long an answer may take before the request counts as dropped.
	Wait time.Duration
	// Dropped, if set, is asked after each silence whether to give up before Wait is over.
	Dropped func() bool
	// Contact is the address and port at which it claims to be.
	Contact string

	t        testing.TB
	conn     net.Conn
	sequence int
}

// Dial makes a client at one of a host's addresses, for the PBX at another address.
func Dial(t testing.TB, host *rig.Host, from, to string) *Client {
	t.Helper()
	conn, err := host.DialFrom("udp", from, to, Port, rig.Patience)
	rig.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &Client{Copies: 1, Wait: rig.Patience, Contact: conn.LocalAddr().String(), t: t, conn: conn}
}

// Close frees the socket before the test ends.
func (c *Client) Close() { _ = c.conn.Close() }

// A Request is what a client sends.
type Request struct {
	Method  string
	From    string   // the user in From, which may be empty
	To      string   // the number that is called; by default From
	Session string   // the Call-ID; by default a new one
	Headers []string // whole lines, such as Authorization makes
}

// A Reply is the final answer to a request. Its Status is 0 if none came.
type Reply struct {
	Status       int
	Realm, Nonce string // of a challenge
}

// Register tries one password, in a session of its own.
func (c *Client) Register(account, password string) Reply {
	c.t.Helper()
	return c.Attempt(Request{Method: "REGISTER", From: account}, account, password)
}

// Call dials a number with one password, in a session of its own.
func (c *Client) Call(account, password, number string) Reply {
	c.t.Helper()
	return c.Attempt(Request{Method: "INVITE", From: account, To: number}, account, password)
}

// Attempt sends a request, and answers its challenge once, if one comes.
func (c *Client) Attempt(r Request, account, password string) Reply {
	c.t.Helper()
	r.Session = cmp.Or(r.Session, rand.Text())
	challenge := c.Send(r)
	if challenge.Nonce == "" {
		return challenge
	}
	r.Headers = append(r.Headers, c.Authorization(r, challenge, account, password))
	return c.Send(r)
}

// Authorization returns the header that answers a challenge.
func (c *Client) Authorization(r Request, challenge Reply, account, password string) string {
	return digest(r.Method, c.target(r), challenge, account, password)
}

func (c *Client) uri(user string) string {
	if user != "" {
		user += "@"
	}
	return "sip:" + user + c.conn.RemoteAddr().String()
}

func (c *Client) target(r Request) string { return c.uri(r.To) }

const offer = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n"

// Send sends one request, and waits for its final answer.
func (c *Client) Send(r Request) Reply {
	c.t.Helper()
	c.sequence++
	r.Session = cmp.Or(r.Session, rand.Text())
	branch := "z9hG4bK" + rand.Text()
	message := func(method, to, body string, headers ...string) []byte {
		lines := append([]string{
			method + " " + c.target(r) + " SIP/2.0",
			fmt.Sprintf("Via: SIP/2.0/UDP %s;rport;branch=%s", c.conn.LocalAddr(), branch),
			"Max-Forwards: 70",
			"From: <" + c.uri(r.From) + ">;tag=caller",
			"To: " + to,
			"Call-ID: " + r.Session,
			fmt.Sprintf("CSeq: %d %s", c.sequence, method),
			"Contact: <sip:" + cmp.Or(r.From, "phone") + "@" + c.Contact + ">",
			"Content-Length: " + strconv.Itoa(len(body)),
		}, headers...)
		return []byte(strings.Join(lines, "\r\n") + "\r\n\r\n" + body)
	}
	body := ""
	if r.Method == "INVITE" {
		body, r.Headers = offer, append(r.Headers, "Content-Type: application/sdp")
	}
	for range c.Copies {
		_, err := c.conn.Write(message(r.Method, "<"+c.uri(cmp.Or(r.To, r.From))+">", body, r.Headers...))
		rig.Check(c.t, err)
	}
	status, headers := c.await(branch)
	if r.Method == "INVITE" && status != 0 {
		_, err := c.conn.Write(message("ACK", headers.Get("To"), ""))
		rig.Check(c.t, err)
	}
	reply := Reply{Status: status}
	for _, field := range challengeField.FindAllStringSubmatch(headers.Get("WWW-Authenticate"), -1) {
		if field[1] == "realm" {
			reply.Realm = field[2]
		} else {
			reply.Nonce = field[2]
		}
	}
	return reply
}

var challengeField = regexp.MustCompile(`\b(realm|nonce)="([^"]*)"`)

// await skips provisional answers, late answers to other requests, and the PBX's own requests.
func (c *Client) await(branch string) (int, textproto.MIMEHeader) {
	c.t.Helper()
	deadline := time.Now().Add(c.Wait)
	packet := make([]byte, 4096)
	for {
		rig.Check(c.t, c.conn.SetReadDeadline(time.Now().Add(rig.Silence)))
		n, err := c.conn.Read(packet)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			if time.Now().After(deadline) || c.Dropped != nil && c.Dropped() {
				return 0, nil
			}
			continue
		}
		rig.Check(c.t, err)
		reader := bufio.NewReader(bytes.NewReader(packet[:n]))
		first, _ := reader.ReadString('\n')
		var status int
		if _, err := fmt.Sscanf(first, "SIP/2.0 %d", &status); err != nil || status < 200 {
			continue
		}
		headers, err := textproto.NewReader(reader).ReadMIMEHeader()
		rig.Check(c.t, err)
		if strings.Contains(headers.Get("Via"), branch) {
			return status, headers
		}
	}
}
