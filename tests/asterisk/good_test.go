package asterisk_test

import (
	"strconv"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// A goodCaller does at once what a real one does in hours. It needs one driver, or runs on both.
type goodCaller struct {
	name   string
	driver asterisk.Driver
	addr   string // if Asterisk's configuration names it
	acts   func(*caller)
}

// thrice is three times as many failures as earn a sentence.
const thrice = 30

// goodStrangers are safe even without a trusttime.
var goodStrangers = []goodCaller{
	{"the provider that pings", asterisk.PJSIP, asterisk.Provider, func(c *caller) {
		for range thrice {
			c.gets(c.Send(asterisk.Request{Method: "OPTIONS", From: "ping"}), 401)
		}
	}},
	{"the trunk that calls unknown numbers", asterisk.ChanSIP, asterisk.Trunk, func(c *caller) {
		for i := range thrice {
			c.gets(c.Send(asterisk.Request{Method: "INVITE", From: "15550100", To: asterisk.Number(i)}), 404)
		}
	}},
	{"the user who misdials", "", "", func(c *caller) {
		c.gets(c.Register("101", asterisk.RightPassword), 200)
		for i := range thrice {
			c.gets(c.Call("101", asterisk.RightPassword, asterisk.Number(i)), 404)
		}
		c.gets(c.Call("101", asterisk.RightPassword, "600"), 486)
	}},
	{"baresip with a typo, for two rounds", "", "", func(c *caller) {
		for range 2 {
			c.baresip("102", "rihgt", strconv.Itoa(c.pbx.refusal())+" ")
		}
	}},
	{"baresip whose typo is mended", "", "", func(c *caller) {
		c.baresip("103", "rihgt", strconv.Itoa(c.pbx.refusal())+" ")
		c.baresip("103", asterisk.RightPassword, "200 OK")
	}},
	{"the branch with caller IDs in From", asterisk.PJSIP, "", func(c *caller) {
		for i := range thrice {
			c.gets(c.Attempt(asterisk.Request{Method: "INVITE", From: "1555" + asterisk.Number(i), To: "600"}, "branch", asterisk.RightPassword), 486)
		}
	}},
	{"the phone that finds max_contacts full", asterisk.PJSIP, "", func(c *caller) {
		c.gets(c.Register("104", asterisk.RightPassword), 200)
		c.Contact = c.addr + ":5062"
		for range thrice {
			c.gets(c.Register("104", asterisk.RightPassword), 403)
		}
	}},
	{"sipp with the right password", "", "", func(c *caller) {
		rig.Equal(c.pbx.T, asterisk.Sipp(c.pbx.T, c.pbx.callers, c.addr, rig.Server4, "105", asterisk.RightPassword, thrice, 200), 0)
	}},
}

// goodOffices have one phone that logs in, and another that fails.
var goodOffices = []goodCaller{
	{"the office whose stale phone dials", "", "", func(c *caller) {
		c.gets(c.Register("110", asterisk.RightPassword), 200)
		for i := range thrice {
			c.refused(c.Call("119", "old", asterisk.Number(i)))
		}
	}},
	{"the phone with no user in its keep-alives", asterisk.PJSIP, "", func(c *caller) {
		c.gets(c.Register("111", asterisk.RightPassword), 200)
		for range thrice {
			c.gets(c.Send(asterisk.Request{Method: "OPTIONS"}), 401)
		}
	}},
	{"the office with an old password", "", "", func(c *caller) {
		c.gets(c.Register("112", asterisk.RightPassword), 200)
		for range 300 {
			c.refused(c.Register("119", "old"))
		}
	}},
	{"the office on parole", "", "", func(c *caller) {
		for range 10 {
			c.Register("119", "old")
		}
		c.awaitDropped()
		c.pbx.Sh("autoban del jail = " + c.addr)
		c.pbx.Await("parole", c.addr)
		c.gets(c.Register("113", asterisk.RightPassword), 200)
		for range thrice {
			c.refused(c.Register("119", "old"))
		}
	}},
}

// baresip runs the softphone until it reports the end of a round of registration.
func (c *caller) baresip(account, password, outcome string) {
	phone := asterisk.Baresip(c.pbx.T, c.pbx.callers, c.addr, rig.Server4, account, password)
	defer phone.Kill()
	rig.Eventually(c.pbx.T, c.name+" reports "+outcome, func() bool {
		return c.jailed() || strings.Contains(phone.Stdout.String()+phone.Stderr.String(), " "+outcome)
	})
}

func (l *livePBX) spares(cases []goodCaller) {
	var callers []*caller
	for _, good := range cases {
		if good.driver != "" && good.driver != l.driver {
			continue
		}
		var c *caller
		if good.addr == "" {
			c = l.caller(good.name)
		} else {
			c = l.callerAt(good.name, good.addr)
		}
		good.acts(c)
		callers = append(callers, c)
	}
	l.settleWaiting()
	for _, c := range callers {
		c.assertAnswered()
	}
}

func TestAsteriskGoodCallersAreNeverJailed(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		l.protect()
		l.spares(append(goodOffices, goodStrangers...))
	})
}

func TestAsteriskGoodCallersNeedNoTrust(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		l.protect(withoutTrust)
		l.spares(goodStrangers)
	})
}

func TestAsteriskPhonesThatRegisteredBeforeInitAreTrusted(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		office, natted, gone := l.caller("the office"), l.caller("the office behind NAT"), l.caller("the phone that left")
		office.gets(office.Register("101", asterisk.RightPassword), 200)
		natted.Contact = "192.168.1.20:5060"
		natted.gets(natted.Register("natted", asterisk.RightPassword), 200)
		gone.gets(gone.Register("102", asterisk.RightPassword), 200)
		gone.gets(gone.Attempt(asterisk.Request{Method: "REGISTER", From: "102", Headers: []string{"Expires: 0"}}, "102", asterisk.RightPassword), 200)

		l.Sh("autoban init -; test ! -e /etc/autoban -a ! -e /etc/nftables.d")
		rig.Equal(t, l.Must("nft", "list", "ruleset"), "")
		l.Sh("autoban show") // This makes tables that have no trust set.
		l.initSays("phones are registered now: 2")
		l.Holds("trust", office.addr, natted.addr)

		l.Must("nft", "flush", "ruleset") // A reboot comes before the first start.
		l.startDaemon()
		for range thrice {
			office.refused(office.Register("119", "old"))
			natted.refused(natted.Register("119", "old"))
		}
		l.settle()
		office.assertAnswered()
		natted.assertAnswered()
	})
}

func TestAsteriskThatIsDownDoesNotStopInit(t *testing.T) {
	t.Parallel()
	l := newLivePBX(t, asterisk.PJSIP)
	l.Kill()
	rig.Contains(t, l.initSays("Unable to connect"), "Guarding Asterisk", "until they next log in")
	rig.Equal(t, l.Must("nft", "list", "ruleset"), "")
}
