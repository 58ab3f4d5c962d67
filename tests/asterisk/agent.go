package asterisk

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/md5"
	"crypto/rand"
	"fmt"
	"net"
	"net/textproto"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"autoban/tests/rig"
)

// An Agent is a scripted phone or carrier, which keeps many calls at once. It sends no sound.
type Agent struct {
	account string
	conn    net.PacketConn
	pbx     *net.UDPAddr

	mu      sync.Mutex // guards the rest, and the legs
	answer  Answer
	legs    []*Leg
	byID    map[string]*Leg
	pending map[string]request // by branch
}

// An Answer is what an agent does with the calls that it gets.
type Answer struct {
	Status  int
	Forward string // the number for a 302
}

// Ringing is the status of an agent that leaves calls to be picked up.
const Ringing = 180

// A Leg is one call between an agent and the PBX, or one registration.
type Leg struct {
	Number string

	agent           *Agent
	id, from, to    string // as in the agent's own requests
	sequence        int
	invite          textproto.MIMEHeader // of a call that the agent got
	answered, ended bool
	began           time.Time
	rang            time.Duration
}

type request struct {
	leg        *Leg
	method     string
	sequence   int
	headers    []string
	authorized bool
}

// NewAgent starts one at one of a host's addresses, for the PBX at another. It answers each call at once.
func NewAgent(host *rig.Host, at, pbx, account string) *Agent {
	port := "0"
	if account == "" { // A carrier is where the PBX expects it.
		port = strconv.Itoa(Port)
	}
	a := &Agent{
		account: account, conn: host.ListenPacket("udp", net.JoinHostPort(at, port)), pbx: &net.UDPAddr{IP: net.ParseIP(pbx), Port: Port},
		answer: Answer{Status: 200}, byID: map[string]*Leg{}, pending: map[string]request{},
	}
	go a.serve()
	return a
}

// Answers changes what it does with further calls.
func (a *Agent) Answers(answer Answer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.answer = answer
}

// Got returns the calls that it has got, the oldest first.
func (a *Agent) Got() []*Leg {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.legs)
}

// Register logs in. The leg counts as answered once that has succeeded.
func (a *Agent) Register() *Leg { return a.begin("REGISTER", a.account, "", a.account) }

// Call dials a number.
func (a *Agent) Call(number string) *Leg { return a.CallAs("", cmp.Or(a.account, "030555000"), number) }

// CallAs dials with any name and number as the caller's.
func (a *Agent) CallAs(name, user, number string, headers ...string) *Leg {
	return a.begin("INVITE", user, name, number, headers...)
}

func (a *Agent) uri(user string) string { return "sip:" + url.PathEscape(user) + "@" + a.pbx.String() }

func (a *Agent) begin(method, user, name, number string, headers ...string) *Leg {
	a.mu.Lock()
	defer a.mu.Unlock()
	l := &Leg{Number: number, agent: a, id: rand.Text(), to: "<" + a.uri(number) + ">"}
	l.from = fmt.Sprintf(`"%s" <%s>;tag=%s`, name, a.uri(user), rand.Text())
	a.byID[l.id] = l
	a.ask(request{leg: l, method: method, headers: headers})
	return l
}

// Answered reports whether the call has ever been up.
func (l *Leg) Answered() bool {
	l.agent.mu.Lock()
	defer l.agent.mu.Unlock()
	return l.answered
}

// Ended reports whether the call was refused, cancelled or hung up.
func (l *Leg) Ended() bool {
	l.agent.mu.Lock()
	defer l.agent.mu.Unlock()
	return l.ended
}

// Rang returns how long a call that the agent got rang before it was cancelled.
func (l *Leg) Rang() time.Duration {
	l.agent.mu.Lock()
	defer l.agent.mu.Unlock()
	return l.rang
}

// Up reports whether the call is answered and not ended.
func (l *Leg) Up() bool { return l.Answered() && !l.Ended() }

// HangUp ends a call that is up.
func (l *Leg) HangUp() {
	l.agent.mu.Lock()
	defer l.agent.mu.Unlock()
	if l.answered && !l.ended {
		l.ended = true
		l.agent.ask(request{leg: l, method: "BYE"})
	}
}

// Transfer sends the other party on to a number.
func (l *Leg) Transfer(number string) { l.refer(l.agent.uri(number)) }

// Join connects the other parties of two calls, as an attended transfer does.
func (l *Leg) Join(other *Leg) {
	tag := func(header string) string { return header[strings.LastIndex(header, "tag=")+len("tag="):] }
	replaces := other.id + ";to-tag=" + tag(other.to) + ";from-tag=" + tag(other.from)
	l.refer(l.agent.uri(other.Number) + "?Replaces=" + url.QueryEscape(replaces))
}

func (l *Leg) refer(target string) {
	l.agent.mu.Lock()
	defer l.agent.mu.Unlock()
	l.agent.ask(request{leg: l, method: "REFER", headers: []string{"Refer-To: <" + target + ">"}})
}

func (a *Agent) ask(r request) {
	r.leg.sequence++
	r.sequence = r.leg.sequence
	branch := "z9hG4bK" + rand.Text()
	a.pending[branch] = r
	a.sendRequest(r, branch, r.leg.to)
}

func (a *Agent) sendRequest(r request, branch, to string) {
	a.send(r.method == "INVITE", append([]string{
		r.method + " " + a.uri(r.leg.Number) + " SIP/2.0",
		fmt.Sprintf("Via: SIP/2.0/UDP %s;rport;branch=%s", a.conn.LocalAddr(), branch),
		"Max-Forwards: 70", "From: " + r.leg.from, "To: " + to, "Call-ID: " + r.leg.id,
		fmt.Sprintf("CSeq: %d %s", r.sequence, r.method), a.contact(),
	}, r.headers...))
}

func (a *Agent) contact() string {
	return fmt.Sprintf("Contact: <sip:%s@%s>", cmp.Or(a.account, "carrier"), a.conn.LocalAddr())
}

func (a *Agent) send(withOffer bool, lines []string) {
	body := ""
	if withOffer {
		body = offer
		lines = append(lines, "Content-Type: application/sdp")
	}
	text := fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", strings.Join(lines, "\r\n"), len(body), body)
	_, _ = a.conn.WriteTo([]byte(text), a.pbx) // It fails only once the test is over.
}

func (a *Agent) serve() {
	packet := make([]byte, 8192)
	for {
		n, _, err := a.conn.ReadFrom(packet)
		if err != nil {
			return
		}
		reader := bufio.NewReader(bytes.NewReader(packet[:n]))
		first, _ := reader.ReadString('\n')
		words := append(strings.Fields(first), "", "")
		headers := textproto.MIMEHeader{}
		for line := range strings.Lines(string(packet[len(first):n])) { // chan_sip passes on a caller's line breaks.
			key, value, _ := strings.Cut(line, ":")
			headers.Add(key, strings.TrimSpace(value))
		}
		a.mu.Lock()
		if status, err := strconv.Atoi(words[1]); err == nil {
			a.takeResponse(status, headers)
		} else {
			a.takeRequest(words[0], words[1], headers)
		}
		a.mu.Unlock()
	}
}

func (a *Agent) takeResponse(status int, h textproto.MIMEHeader) {
	_, branch, _ := strings.Cut(h.Get("Via"), "branch=")
	branch, _, _ = strings.Cut(branch, ";")
	r, known := a.pending[branch]
	if !known || status < 200 {
		return
	}
	delete(a.pending, branch)
	if r.method == "INVITE" {
		a.sendRequest(request{leg: r.leg, method: "ACK", sequence: r.sequence}, branch, h.Get("To"))
	}
	switch {
	case status == 401 && !r.authorized:
		r.authorized = true
		r.headers = append(r.headers, a.authorization(r, h.Get("WWW-Authenticate")))
		a.ask(r)
	case r.method != "INVITE" && r.method != "REGISTER":
	case status == 200:
		r.leg.answered = true
		r.leg.to = h.Get("To")
	default:
		r.leg.ended = true
	}
}

func (a *Agent) authorization(r request, challenge string) string {
	fields := map[string]string{}
	for _, field := range challengeField.FindAllStringSubmatch(challenge, -1) {
		fields[field[1]] = field[2]
	}
	return digest(r.method, a.uri(r.leg.Number), Reply{Realm: fields["realm"], Nonce: fields["nonce"]}, a.account, RightPassword)
}

func digest(method, uri string, challenge Reply, account, password string) string {
	hash := func(parts ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":")))) }
	response := hash(hash(account, challenge.Realm, password), challenge.Nonce, hash(method, uri))
	return fmt.Sprintf(`Authorization: Digest username=%q, realm=%q, nonce=%q, uri=%q, response=%q, algorithm=MD5`,
		account, challenge.Realm, challenge.Nonce, uri, response)
}

func (a *Agent) takeRequest(method, uri string, h textproto.MIMEHeader) {
	l := a.byID[h.Get("Call-ID")]
	switch {
	case method == "ACK":
	case method == "INVITE" && l == nil:
		a.ring(uri, h)
	case method == "INVITE" && !l.answered: // It was sent again.
	default:
		a.respond(200, h, h.Get("To"), a.contact())
	}
	if l != nil && method == "CANCEL" && !l.answered {
		l.rang = time.Since(l.began)
		a.respond(487, l.invite, l.from)
		l.ended = true
	}
	if l != nil && method == "BYE" {
		l.ended = true
	}
}

func (a *Agent) ring(uri string, h textproto.MIMEHeader) {
	number, _, _ := strings.Cut(strings.TrimPrefix(uri, "sip:"), "@")
	l := &Leg{Number: number, agent: a, id: h.Get("Call-ID"), from: h.Get("To") + ";tag=" + rand.Text(), to: h.Get("From"), invite: h}
	l.began = time.Now()
	a.byID[l.id] = l
	a.legs = append(a.legs, l)
	a.respond(Ringing, h, l.from, a.contact())
	switch {
	case a.answer.Forward != "":
		l.finish(a.answer.Status, "Contact: <"+a.uri(a.answer.Forward)+">")
	case a.answer.Status != Ringing:
		l.finish(a.answer.Status, a.contact())
	}
}

// PickUp answers a call that the agent got, if it still rings.
func (l *Leg) PickUp() {
	l.agent.mu.Lock()
	defer l.agent.mu.Unlock()
	if !l.answered && !l.ended {
		l.finish(200, l.agent.contact())
	}
}

func (l *Leg) finish(status int, contact string) {
	l.agent.respond(status, l.invite, l.from, contact)
	l.answered = status == 200
	l.ended = !l.answered
}

func (a *Agent) respond(status int, h textproto.MIMEHeader, to string, more ...string) {
	a.send(status == 200 && strings.HasSuffix(h.Get("CSeq"), "INVITE"), append([]string{
		fmt.Sprintf("SIP/2.0 %d Scripted", status), "Via: " + h.Get("Via"), "From: " + h.Get("From"), "To: " + to,
		"Call-ID: " + h.Get("Call-ID"), "CSeq: " + h.Get("CSeq"),
	}, more...))
}
