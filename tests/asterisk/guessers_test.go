package asterisk_test

import (
	"strconv"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// A guesser makes its i-th attempt. It needs one driver, or runs on both.
type guesser struct {
	name    string
	driver  asterisk.Driver
	attempt func(c *caller, i int) asterisk.Reply
}

func registersAs(account string) func(*caller, int) asterisk.Reply {
	return func(c *caller, i int) asterisk.Reply { return c.Register(account, asterisk.Guess(i)) }
}

func callsAs(account string) func(*caller, int) asterisk.Reply {
	return func(c *caller, i int) asterisk.Reply { return c.Call(account, asterisk.Guess(i), asterisk.Number(i)) }
}

var guessers = []guesser{
	{"the guesser at a known account", "", registersAs("100")},
	{"the guesser at an unknown account", "", registersAs("nobody")},
	{"the guesser outside the ACL", "", registersAs("inside")},
	{"the caller with a known account", "", callsAs("100")},
	{"the caller with an unknown account", asterisk.PJSIP, callsAs("nobody")},
	{"the caller outside the ACL", "", callsAs("inside")},
	{"the scanner of accounts", "", func(c *caller, i int) asterisk.Reply { return c.Register(asterisk.Number(i), "1234") }},
	{"the guesser in one session", "", func(c *caller, i int) asterisk.Reply {
		return c.Attempt(asterisk.Request{Method: "REGISTER", From: "100", Session: c.addr}, "100", asterisk.Guess(i))
	}},
	{"the guest who tries dial prefixes", asterisk.ChanSIP, func(c *caller, i int) asterisk.Reply {
		return c.Send(asterisk.Request{Method: "INVITE", From: "guest", To: strconv.Itoa(i) + "0015550100"})
	}},
	{"the prober who never answers", asterisk.PJSIP, func(c *caller, _ int) asterisk.Reply {
		return c.Send(asterisk.Request{Method: "OPTIONS", From: "probe"})
	}},
}

// jailsByTheTenth has each guesser send each request some times. It must survive some attempts, and not ten.
func (l *livePBX) jailsByTheTenth(copies, survived int) {
	callers := map[*caller]guesser{}
	for _, g := range guessers {
		// chan_sip's events do not tell a registration that an ACL refuses from a copy of it.
		untold := copies > 1 && l.driver == asterisk.ChanSIP && strings.Contains(g.name, "ACL")
		if (g.driver == "" || g.driver == l.driver) && !untold {
			c := l.caller(g.name)
			c.Copies = copies
			callers[c] = g
			for i := range survived {
				g.attempt(c, i)
			}
		}
	}
	l.settleWaiting()
	for c, g := range callers {
		c.assertAnswered()
		for i := survived; i < 10; i++ {
			if g.attempt(c, i).Status == 0 {
				break
			}
		}
	}
	l.settleWaiting()
	for c := range callers {
		c.assertDropped()
	}
}

func TestAsteriskGuessersAreJailedOnTheTenthAttempt(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		l.protect(notStrict)
		l.jailsByTheTenth(1, 9)
	})
}

// Retransmissions are retries, which are not free.
func TestAsteriskRetransmissionsCountForLittle(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		l.protect(notStrict)
		l.jailsByTheTenth(3, 5)
	})
}

func TestAsteriskSippIsJailedOnTheTenthAttempt(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		l.protect()
		c := l.caller("sipp")
		rig.Equal(t, asterisk.Sipp(t, l.callers, c.addr, rig.Server4, "100", "wrong", 9, l.refusal()), 0)
		l.settle()
		c.assertAnswered()
		rig.Equal(t, asterisk.Sipp(t, l.callers, c.addr, rig.Server4, "100", "wrong", 1, l.refusal()), 0)
		c.awaitDropped()
	})
}

// disguises each return a way to try one password at the account 100, made to look like a good caller's retries.
// chan_sip raises no event for a nonce that is used again.
var disguises = []struct {
	name   string
	driver asterisk.Driver
	begin  func(*caller) func(password string) asterisk.Reply
}{
	{"one session and one nonce", asterisk.PJSIP, func(c *caller) func(string) asterisk.Reply {
		return c.onOneNonce(asterisk.Request{Method: "REGISTER", From: "100", Session: c.addr}, false)
	}},
	{"new sessions on one nonce", asterisk.PJSIP, func(c *caller) func(string) asterisk.Reply {
		return c.onOneNonce(asterisk.Request{Method: "REGISTER", From: "100"}, false)
	}},
	{"a decoy header in one session", asterisk.PJSIP, func(c *caller) func(string) asterisk.Reply {
		return c.onOneNonce(asterisk.Request{Method: "REGISTER", From: "100", Session: c.addr}, true)
	}},
	{"a decoy header in new sessions", asterisk.PJSIP, func(c *caller) func(string) asterisk.Reply {
		return c.onOneNonce(asterisk.Request{Method: "REGISTER", From: "100"}, true)
	}},
	{"logins between guesses on one nonce", asterisk.PJSIP, func(c *caller) func(string) asterisk.Reply {
		return c.afterLogin("101", c.onOneNonce(asterisk.Request{Method: "REGISTER", From: "100", Session: c.addr}, false))
	}},
	{"logins between guesses in one session", "", func(c *caller) func(string) asterisk.Reply {
		return c.afterLogin("102", func(password string) asterisk.Reply {
			return c.Attempt(asterisk.Request{Method: "REGISTER", From: "100", Session: c.addr}, "100", password)
		})
	}},
}

// onOneNonce answers one challenge again and again. A decoy is a header for another realm that never changes.
func (c *caller) onOneNonce(r asterisk.Request, decoy bool) func(string) asterisk.Reply {
	challenge := c.Send(r)
	c.gets(challenge, 401)
	return func(password string) asterisk.Reply {
		r.Headers = nil
		if decoy {
			r.Headers = []string{c.Authorization(r, asterisk.Reply{Realm: "decoy", Nonce: challenge.Nonce}, "100", "decoy")}
		}
		r.Headers = append(r.Headers, c.Authorization(r, challenge, "100", password))
		return c.Send(r)
	}
}

// afterLogin logs in to the caller's own account before each guess, in the session that is named by its address.
func (c *caller) afterLogin(account string, try func(string) asterisk.Reply) func(string) asterisk.Reply {
	return func(password string) asterisk.Reply {
		login := c.Attempt(asterisk.Request{Method: "REGISTER", From: account, Session: c.addr}, account, asterisk.RightPassword)
		if login.Status == 0 {
			return login
		}
		c.gets(login, 200)
		return try(password)
	}
}

func TestAsteriskNoDisguiseGetsFiftyPasswords(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		l.protect(withoutTrust) // The bound is for untrusted clients, and a login would earn trust.
		for _, d := range disguises {
			if d.driver != "" && d.driver != l.driver {
				continue
			}
			c := l.caller("the guesser with " + d.name)
			try := d.begin(c)
			for i := range 49 {
				reply := try(asterisk.Guess(i))
				if reply.Status == 0 {
					break
				}
				c.refused(reply)
			}
			l.settle()
			c.gets(try(asterisk.RightPassword), 0)
		}
	})
}

func TestAsteriskTrustHasLimits(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		daemon := l.protect()
		insider, scanner := l.caller("the insider who guesses"), l.caller("the insider who scans")
		insider.gets(insider.Register("101", asterisk.RightPassword), 200)
		for i := range 300 {
			insider.refused(insider.Register("119", asterisk.Guess(i)))
		}
		l.settle()
		insider.assertAnswered()
		rig.Contains(t, l.Sh("autoban why "+insider.addr), "119")
		daemon.AwaitLog("account=119")
		for i := 300; i < 1000; i++ {
			if insider.Register("119", asterisk.Guess(i)).Status == 0 {
				break
			}
		}
		insider.awaitDropped()

		scanner.gets(scanner.Register("102", asterisk.RightPassword), 200)
		for i := range 10 {
			scanner.Register(strconv.Itoa(110+i), "1234")
		}
		scanner.awaitDropped()
	})
}
