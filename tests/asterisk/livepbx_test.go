package asterisk_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// A livePBX is a machine with a real Asterisk, and a host with many addresses from which to call it.
type livePBX struct {
	*rig.Machine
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
	return newLivePBXWith(t, driver, asterisk.Files{})
}

func newLivePBXWith(t *testing.T, driver asterisk.Driver, files asterisk.Files) *livePBX {
	files[string(driver)+".conf"] = asterisk.Accounts(driver)
	l := &livePBX{Machine: rig.NewInitMachine(t), driver: driver, callers: rig.NewHost(t)}
	for i := range 40 {
		l.unused = append(l.unused, fmt.Sprint("203.0.113.", i+1))
	}
	rig.Connect(l.Host, []string{rig.Server4}, l.callers, append([]string{asterisk.Provider, asterisk.Trunk}, l.unused...))
	l.PBX = asterisk.Start(t, l.Host, driver, files)
	l.Sh(fmt.Sprintf("mkdir /etc/asterisk; mount --bind '%s' /etc/asterisk; ln -sf '%s' /usr/local/bin/asterisk", l.Etc, l.Program))
	return l
}

// protect takes the README's steps. Edits are sed scripts for the configuration that init writes.
func (l *livePBX) protect(edits ...string) *rig.Process {
	l.T.Helper()
	rig.Contains(l.T, l.Sh("autoban init"), "Guarding Asterisk")
	for _, edit := range edits {
		l.Sh("sed -i '" + edit + "' /etc/autoban/autoban.conf")
	}
	l.Until("autoban check", "ok   ami") // It gives Asterisk only two seconds.
	return l.startDaemon()
}

// Edits for protect.
const (
	notStrict    = "/^strangers/d"
	withoutTrust = notStrict + ";/^trusttime/d"
)

// initSays repeats autoban init, which gives Asterisk only five seconds to answer, until it says a text.
func (l *livePBX) initSays(text string) (said string) {
	l.T.Helper()
	rig.Eventually(l.T, "init says "+text, func() bool {
		said = l.Sh("rm -f /etc/autoban/autoban.conf; autoban init 2>&1")
		return strings.Contains(said, text)
	})
	return said
}

func (l *livePBX) startDaemon() *rig.Process {
	l.T.Helper()
	daemon := l.Start(l.Shell("exec autoban run"))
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
	c := &caller{asterisk.Dial(l.T, l.callers, addr, rig.Server4), l, name, addr}
	c.Dropped = c.jailed
	return c
}

// settle returns once all that Asterisk has reported is decided, since a later guesser has been jailed.
func (l *livePBX) settle() {
	l.T.Helper()
	last := l.caller("the last guesser")
	for range 10 {
		last.Register("100", "wrong")
	}
	last.awaitDropped()
}

// settleWaiting is settle for unknown accounts too, which may wait for a login to cancel them.
func (l *livePBX) settleWaiting() {
	l.T.Helper()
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
	c.pbx.T.Helper()
	if reply.Status != status {
		c.pbx.T.Fatalf("%s got the status %d, want %d, after:\n%s", c.name, reply.Status, status, c.story())
	}
}

// refused asserts that a wrong password was answered as such.
func (c *caller) refused(reply asterisk.Reply) {
	c.pbx.T.Helper()
	c.gets(reply, c.pbx.refusal())
}

func (l *livePBX) refusal() int {
	if l.driver == asterisk.PJSIP {
		return 401
	}
	return 403
}

func (c *caller) assertAnswered() {
	c.pbx.T.Helper()
	if !c.ping() {
		c.pbx.T.Errorf("%s is dropped, after:\n%s", c.name, c.story())
	}
}

func (c *caller) assertDropped() {
	c.pbx.T.Helper()
	if c.ping() || !c.jailed() {
		c.pbx.T.Errorf("%s is not dropped, after:\n%s", c.name, c.story())
	}
}

func (c *caller) awaitDropped() {
	c.pbx.T.Helper()
	rig.Eventually(c.pbx.T, c.name+" is in jail", c.jailed)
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
	return story.String() + c.pbx.Sh("autoban why "+c.addr+" 2>&1 || true")
}
