package tests

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// The addresses that the configurations of the live Asterisk name, and the password of all its accounts.
const (
	liveProvider  = "192.0.2.10"
	liveTrunk     = "192.0.2.11"
	rightPassword = "right"
)

// liveConf has the accounts 100 to 119, and "inside", whose ACL refuses all clients.
func liveConf(driver asterisk.Driver) string {
	const acl = "deny = 0.0.0.0/0\npermit = 10.0.0.0/8\n"
	conf := "[general]\n[trunk]\ntype = peer\nhost = " + liveTrunk + "\ninsecure = port,invite\n"
	account := func(name, more string) string {
		return fmt.Sprintf("[%s]\ntype = friend\nhost = dynamic\nsecret = %s\n%s", name, rightPassword, more)
	}
	if driver == asterisk.PJSIP {
		account = func(name, more string) string {
			return fmt.Sprintf("[%[1]s]\ntype = auth\nusername = %[1]s\npassword = %[2]s\n[%[1]s]\ntype = aor\nmax_contacts = 1\n"+
				"[%[1]s]\ntype = endpoint\nallow = ulaw\nauth = %[1]s\naors = %[1]s\n%[3]s", name, rightPassword, more)
		}
		conf = asterisk.Transport + account("branch", "identify_by = auth_username\n") + account("natted", "rewrite_contact = yes\n") +
			"[provider]\ntype = registration\nserver_uri = sip:" + liveProvider + "\nclient_uri = sip:pbx@" + liveProvider + "\n"
	} else {
		conf += account("natted", "nat = force_rport\n")
	}
	for name := 100; name < 120; name++ {
		conf += account(strconv.Itoa(name), "")
	}
	return conf + account("inside", acl)
}

// A livePBX is a machine with a real Asterisk, and a host with many addresses from which to call it.
type livePBX struct {
	*machine
	*asterisk.PBX
	driver  asterisk.Driver
	callers *rig.Host
	unused  []string
}

// onBothDrivers runs a test beside each driver. autoban is installed there, and not yet set up.
func onBothDrivers(t *testing.T, test func(*testing.T, *livePBX)) {
	t.Parallel()
	for _, driver := range []asterisk.Driver{asterisk.PJSIP, asterisk.ChanSIP} {
		t.Run(string(driver), func(t *testing.T) {
			t.Parallel()
			test(t, newLivePBX(t, driver))
		})
	}
}

func newLivePBX(t *testing.T, driver asterisk.Driver) *livePBX {
	l := &livePBX{machine: newInitMachine(t), driver: driver, callers: rig.NewHost(t)}
	for i := range 40 {
		l.unused = append(l.unused, fmt.Sprint("203.0.113.", i+1))
	}
	rig.Connect(l.Host, []string{server4}, l.callers, append([]string{liveProvider, liveTrunk}, l.unused...))
	l.PBX = asterisk.Start(t, l.Host, driver, asterisk.Files{string(driver) + ".conf": liveConf(driver)})
	l.sh(fmt.Sprintf("mkdir /etc/asterisk; mount --bind '%s' /etc/asterisk; ln -sf '%s' /usr/local/bin/asterisk", l.Etc, l.Program))
	return l
}

// protect takes the README's steps. Edits are sed scripts for the configuration that init writes.
func (l *livePBX) protect(edits ...string) *rig.Process {
	l.t.Helper()
	contains(l.t, l.sh("autoban init"), "Guarding Asterisk")
	for _, edit := range edits {
		l.sh("sed -i '" + edit + "' /etc/autoban/autoban.conf")
	}
	l.until("autoban check", "ok   ami") // It gives Asterisk only two seconds.
	return l.startDaemon()
}

// initSays repeats autoban init, which gives Asterisk only five seconds to answer, until it says a text.
func (l *livePBX) initSays(text string) (said string) {
	l.t.Helper()
	rig.Eventually(l.t, "init says "+text, func() bool {
		said = l.sh("rm -f /etc/autoban/autoban.conf; autoban init 2>&1")
		return strings.Contains(said, text)
	})
	return said
}

func (l *livePBX) startDaemon() *rig.Process {
	l.t.Helper()
	daemon := l.Start(l.shell("exec autoban run"))
	daemon.AwaitLog("listening to Asterisk")
	return daemon
}

// A caller is a scripted client with an address of its own.
type caller struct {
	*asterisk.Client
	pbx        *livePBX
	name, addr string
}

func (l *livePBX) caller(name string) *caller {
	addr := l.unused[0]
	l.unused = l.unused[1:]
	return l.callerAt(name, addr)
}

func (l *livePBX) callerAt(name, addr string) *caller {
	c := &caller{asterisk.Dial(l.t, l.callers, addr, server4), l, name, addr}
	c.Dropped = c.jailed
	return c
}

// settle returns once all that Asterisk has reported is decided, since a later guesser has been jailed.
func (l *livePBX) settle() {
	l.t.Helper()
	last := l.caller("the last guesser")
	for range 10 {
		last.Register("100", "wrong")
	}
	last.awaitDropped()
}

// settleWaiting is settle for unknown accounts too, which may wait for a login to cancel them.
func (l *livePBX) settleWaiting() {
	l.t.Helper()
	last := l.caller("the last prober")
	for range 10 {
		if l.driver == asterisk.PJSIP {
			last.Send(asterisk.Request{Method: "OPTIONS", From: "nobody"})
		} else {
			last.Register("nobody", "wrong")
		}
	}
	last.awaitDropped()
}

func (c *caller) jailed() bool {
	_, jailed := c.pbx.Set("ip", "autoban", "jail")[c.addr]
	return jailed
}

// ping reports whether Asterisk answers a request that is no failure on either driver.
func (c *caller) ping() bool {
	return c.Send(asterisk.Request{Method: "OPTIONS", From: "100"}).Status != 0
}

// gets asserts the status of a reply, and so that a case does what its name says.
func (c *caller) gets(reply asterisk.Reply, status int) {
	c.pbx.t.Helper()
	if reply.Status != status {
		c.pbx.t.Fatalf("%s got the status %d, want %d, after:\n%s", c.name, reply.Status, status, c.story())
	}
}

// refused asserts that a wrong password was answered as such.
func (c *caller) refused(reply asterisk.Reply) {
	c.pbx.t.Helper()
	c.gets(reply, c.pbx.refusal())
}

func (l *livePBX) refusal() int {
	if l.driver == asterisk.PJSIP {
		return 401
	}
	return 403
}

func (c *caller) assertAnswered() {
	c.pbx.t.Helper()
	if !c.ping() {
		c.pbx.t.Errorf("%s is dropped, after:\n%s", c.name, c.story())
	}
}

func (c *caller) assertDropped() {
	c.pbx.t.Helper()
	if c.ping() || !c.jailed() {
		c.pbx.t.Errorf("%s is not dropped, after:\n%s", c.name, c.story())
	}
}

func (c *caller) awaitDropped() {
	c.pbx.t.Helper()
	rig.Eventually(c.pbx.t, c.name+" is in jail", c.jailed)
	c.assertDropped()
}

var storyField = regexp.MustCompile(`\b(?:SecurityEvent|AccountID|SessionID|ACLName)="([^"]*)"`)

// story returns the last events that Asterisk raised about the caller, and what autoban makes of it.
func (c *caller) story() string {
	var story strings.Builder
	events := c.pbx.Events(c.addr)
	for _, event := range events[max(0, len(events)-40):] {
		for _, field := range storyField.FindAllStringSubmatch(event, -1) {
			story.WriteString(field[1] + " ")
		}
		story.WriteString("\n")
	}
	return story.String() + c.pbx.sh("autoban why "+c.addr+" 2>&1 || true")
}
