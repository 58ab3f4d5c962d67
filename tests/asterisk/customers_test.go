package asterisk_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// registers logs in to some accounts, and waits until autoban remembers them.
func (c *caller) registers(accounts ...string) {
	c.pbx.T.Helper()
	for _, account := range accounts {
		c.gets(c.Register(account, asterisk.RightPassword), 200)
	}
	rig.Eventually(c.pbx.T, c.name+"'s logins are remembered", func() bool {
		remembered := c.logins()
		return !slices.ContainsFunc(accounts, func(account string) bool { return !slices.Contains(remembered, account) })
	})
}

// logins asks nft for the accounts that have logged in from the caller's address.
func (c *caller) logins() (accounts []string) {
	for key, member := range c.pbx.Members("login") {
		if strings.HasPrefix(key, c.addr+" ") {
			_, account, _ := strings.Cut(member.Comment, "account=")
			accounts = append(accounts, account)
		}
	}
	slices.Sort(accounts)
	return accounts
}

// scans tries one password on each of some unknown accounts, until it is dropped.
func (c *caller) scans(accounts int) {
	for i := range accounts {
		if c.Register(asterisk.Number(i), "1234").Status == 0 {
			return
		}
	}
}

func (c *caller) awaitSentence(rule string) {
	c.pbx.T.Helper()
	c.awaitDropped()
	sentence := c.pbx.Members("jail")[c.addr]
	rig.Equal(c.pbx.T, sentence.Timeout, 20*time.Minute)
	_, got, _ := strings.Cut(sentence.Comment, "strict=")
	got, _, _ = strings.Cut(got, " ")
	rig.Equal(c.pbx.T, got, rule)
}

func TestAsteriskOfficesAndProxiesAreNotJailed(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		l.protect()
		office, home := l.caller("the office with deleted extensions"), l.caller("the home with two phones")
		office.registers("101", "102", "103")
		office.scans(thrice)
		home.registers("104", "105")
		for i := range 3 {
			home.gets(home.Call("104", asterisk.RightPassword, asterisk.Number(i)), 404) // Numbers are no accounts.
			home.gets(home.Call("104", asterisk.RightPassword, "600"), 486)
		}
		home.scans(10)

		proxy := l.caller("Kamailio")
		asterisk.Kamailio(t, l.callers, proxy.addr, rig.Server4)
		proxy.Client = asterisk.Dial(t, l.callers, l.caller("its client").addr, proxy.addr)
		proxy.registers("110", "111", "112", "113", "114", "115", "116", "117")
		proxy.scans(thrice)

		l.settleWaiting()
		office.assertAnswered()
		proxy.gets(proxy.Register("110", asterisk.RightPassword), 200)
		home.awaitSentence("")
		l.Until("autoban status || true", office.addr+" ")
		l.Until("autoban status || true", proxy.addr+" ")
		l.Holds("customer", office.addr, home.addr, proxy.addr) // and not autoban itself
	})
}

func TestAsteriskAnOfficeThatMovesServesOneSentence(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		l.protect("s/^jailtime = .*/jailtime = 3s/")
		old, moved := l.caller("the office"), l.caller("the office at its new address")
		old.registers("101", "102", "103")
		for range 3 {
			old.refused(old.Register("119", "old"))
		}
		for range 10 {
			moved.Register("119", "old")
		}
		l.Await("parole", moved.addr)
		l.AwaitGone("jail", moved.addr)
		for range thrice {
			moved.refused(moved.Register("119", "old"))
		}
		moved.registers("106")
		l.Await("trust", moved.addr)
		moved.assertAnswered()
		rig.Contains(t, l.Members("parole")[moved.addr].Comment, "sentence=3s")
	})
}

func TestAsteriskAGuesserEarnsNoTrustAndATypoDoes(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		daemon := l.protect()
		guesser, sprayer, user := l.caller("the guesser"), l.caller("the sprayer"), l.caller("the user with a typo")
		for i := range 3 {
			guesser.refused(guesser.Register("101", asterisk.Guess(i)))
			sprayer.refused(sprayer.Register(strconv.Itoa(110+i), "1234"))
		}
		guesser.registers("101", "102", "103")
		sprayer.registers("104")
		user.baresip("105", "rihgt", strconv.Itoa(l.refusal())+" ")
		user.registers("105")
		l.Holds("trust", user.addr)
		l.Holds("customer", user.addr)

		for i := range 7 {
			guesser.Register("106", asterisk.Guess(i))
		}
		guesser.awaitSentence("")
		daemon.AwaitLog(`may have been guessed" addr=` + guesser.addr)
		daemon.AwaitLog(`may have been guessed" addr=` + sprayer.addr)
		rig.Lacks(t, daemon.Stderr.String(), `may have been guessed" addr=`+user.addr)
	})
}

func TestAsteriskADistributedAttackLocksNoAccount(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		daemon := l.protect()
		owner := l.caller("the owner")
		owner.registers("101")
		var bots []*caller
		for i := range 5 {
			bot := l.caller(fmt.Sprint("bot ", i))
			bot.refused(bot.Register("101", asterisk.Guess(i)))
			bots = append(bots, bot)
		}
		daemon.AwaitLog("an account is under attack")
		bots[0].Register("101", "another")
		bots[0].awaitSentence("attacked")
		bots[1].assertAnswered()

		for range 3 {
			owner.refused(owner.Register("101", "typo"))
		}
		owner.registers("101")
		bots[2].Contact = owner.Contact // The account has room for one.
		bots[2].registers("101")
		l.Holds("trust", owner.addr)
		l.Holds("jail", bots[0].addr)
	})
}

func TestAsteriskStrangersAreJailedSooner(t *testing.T) {
	onBothDrivers(t, func(_ *testing.T, l *livePBX) {
		l.protect()
		baited, scanner, customer := l.caller("the guesser at admin"), l.caller("the scanner"), l.caller("the customer")
		customer.registers("101")
		customer.refused(customer.Register("admin", "1234"))
		customer.scans(3)
		scanner.scans(2)
		baited.Register("admin", "1234")
		baited.awaitSentence("bait")
		customer.assertAnswered()
		scanner.assertAnswered()
		if l.driver == asterisk.PJSIP { // chan_sip reports an unknown name as a wrong password.
			scanner.Register(asterisk.Number(2), "1234")
			scanner.awaitSentence("names")
		}
	})
}

func TestAsteriskTheAnonymousEndpointHidesNoScan(t *testing.T) {
	t.Parallel()
	for name, more := range map[string]string{"open": "", "with a password": "auth = 119\n", "with an ACL": "deny = 0.0.0.0/0\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newLivePBX(t, asterisk.PJSIP)
			l.Write("pjsip.conf", asterisk.Accounts(asterisk.PJSIP)+"[anonymous]\ntype = endpoint\nallow = ulaw\n"+more)
			l.CLI("module reload res_pjsip.so")
			l.Until("asterisk -rx 'pjsip show endpoints'", "anonymous")
			l.protect()
			scanner, phone := l.caller("the insider who scans"), l.caller("the phone with keep-alives")
			phone.registers("101")
			for range thrice {
				phone.Send(asterisk.Request{Method: "OPTIONS"})
			}
			scanner.registers("102")
			scanner.scans(40)
			scanner.awaitSentence("")
			rig.Contains(t, scanner.story(), " anonymous ")

			last := l.caller("the guesser at admin, whose failure waits as keep-alives do")
			l.Write("pjsip.conf", asterisk.Accounts(asterisk.PJSIP))
			l.CLI("module reload res_pjsip.so")
			last.Send(asterisk.Request{Method: "OPTIONS", From: "admin"})
			last.awaitSentence("bait")
			phone.assertAnswered()
		})
	}
}

func TestAsteriskInitKnowsTheRegisteredOffice(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, l *livePBX) {
		office := l.caller("the office")
		for _, account := range []string{"101", "102", "103"} {
			office.gets(office.Register(account, asterisk.RightPassword), 200)
		}
		l.initSays("Remembered 3 logins")
		l.FlushRules()
		l.startDaemon()
		rig.Equal(t, fmt.Sprint(office.logins()), "[101 102 103]")
		office.scans(thrice)
		l.settleWaiting()
		office.assertAnswered()
	})
}
