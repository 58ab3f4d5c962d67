package customers_test

import (
	"fmt"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestAnOfficeIsAProblemForAsLongAsItsAccountsFail(t *testing.T) {
	s := newReportingSite(t, "watchtime = 4s", "alert_after = 1s")
	stale := eachAccount(rig.Failure, rig.Bystander, "201", "202", "203", "204", hostileName)
	s.pbx.Send(eachAccount(rig.Success, rig.Bystander, "101", "102", "103") + stale)
	post := s.awaitPost("office")
	rig.Equal(t, post.Addr+" "+post.Policy, rig.Bystander+" default")
	rig.Contains(t, post.Detail, `"201", "202", "203", "204"`, `x\x1b[2J`)
	rig.Contains(t, post.Cure, "Mend or remove the devices")
	rig.Contains(t, s.awaitMail(rig.Bystander+" would have been jailed").Body, `"204"`, "Mend or remove the devices")
	s.daemon.AwaitLog("an office or a proxy would have been jailed")

	s.SignalReload(s.daemon)
	s.pbx.Send(stale)
	status := s.AwaitStatus(1, rig.Bystander+" would have been jailed", `"201"`, "Mend or remove the devices")
	why := s.Autoban("why", rig.Bystander)
	rig.Contains(t, why, "It is an office or a proxy", `"103": first `, `"204": 2 failures`)
	rig.Lacks(t, why, "Next sentence")
	rig.Lacks(t, status+why+s.daemon.Stderr.String(), "\x1b", "\u2028")
	rig.Equal(t, fmt.Sprint(rig.Decode[struct {
		Customer bool
		OfficeIn []string `json:"office_in"`
		Next     []struct{}
	}](t, s.Autoban("why", rig.Bystander, "--json"))), "{true [default] []}")

	rig.Eventually(t, "the problem ends, although another account fails", func() bool {
		s.pbx.Send(rig.Failure(rig.Bystander, "300"))
		return s.Try("status").Code == 0
	})
	s.pbx.Send(rig.Failure(rig.Bystander, "201"))
	s.AwaitStatus(1, "is an office")
	s.Holds("jail")
	rig.Equal(t, s.daemon.Stop(), 0)
	rig.Equal(t, len(s.posted("office")), 1)
	rig.Equal(t, len(s.posted("down")), 0)
}

func TestAJailedCustomerIsNamedEvenInAStorm(t *testing.T) {
	s := newReportingSite(t)
	s.pbx.Fail(rig.Attacker, 5)
	rig.Equal(t, s.awaitPost("jailed").Customer, false)
	rig.Lacks(t, s.awaitMail(rig.Attacker).Body, "customer")
	rig.Lacks(t, s.Autoban("status"), "customer")

	var storm strings.Builder
	for i := range 220 {
		storm.WriteString(strings.Repeat(rig.Failure(rig.NthSource(i), "100"), 5))
	}
	s.pbx.Send(storm.String())
	s.Await("jail", rig.NthSource(219))
	s.pbx.Send(eachAccount(rig.Success, rig.Bystander, "101", hostileName) + eachAccount(rig.Failure, rig.Bystander, "1", "2", "3", "4", "5"))
	letter := s.awaitMail("with 1 customer")
	rig.Contains(t, letter.Body, rig.Bystander+" jailed for 20m by policy default, and it is a customer", `It logs in as "101", "x\x1b`)
	rig.Eventually(t, "all are posted", func() bool { return len(s.posted("jailed")) == 222 })
	post := s.posted("jailed")[221]
	rig.Equal(t, fmt.Sprintf("%t %d %s", post.Customer, len(post.Accounts), post.Accounts[0]), "true 2 101")
	s.daemon.AwaitLog("that sentence is a customer's")
	named := rig.Bystander + `, by policy default, logs in as "101", "x\x1b`
	rig.Contains(t, s.Autoban("status"), "These customers are in jail", named)
	rig.Equal(t, s.daemon.Stop(), 0)
	rig.Contains(t, s.Try("status").Stdout, named)
	rig.Contains(t, s.Try("status", "--json").Stdout, `"jailed_customers"`)
	s.Autoban("unban", rig.Bystander)
	rig.Lacks(t, s.Try("status").Stdout, "customer")
}

func TestAGuessedPasswordIsToldOfAndATypoIsNot(t *testing.T) {
	s := newReportingSite(t)
	s.pbx.Send(rig.Failure(rig.Bystander, "101") + rig.Success(rig.Bystander, "101"))
	s.pbx.Send(eachAccount(rig.Failure, rig.Attacker, "1", "2", "3") + eachAccount(rig.Success, rig.Attacker, hostileName, hostileName))
	post := s.awaitPost("guessed")
	rig.Equal(t, post.Addr, rig.Attacker)
	rig.Contains(t, post.Account, `x\x1b[2J`)
	rig.Contains(t, post.Detail, "three other accounts")
	rig.Lacks(t, post.Text, "Bcc")
	letter := s.awaitMail("a password may have been guessed from " + rig.Attacker)
	rig.Contains(t, letter.Body, `account:  x\x1b[2J`, "change the password")
	rig.Equal(t, letter.Header.Get("Bcc"), "")
	s.daemon.AwaitLog("a password may have been guessed")
	rig.Contains(t, s.Autoban("why", rig.Attacker), "doubted: the password may have been guessed")
	rig.Lacks(t, s.Autoban("why", rig.Bystander), "doubted")
	rig.Equal(t, s.daemon.Stop(), 0)
	rig.Equal(t, len(s.posted("guessed")), 1)
}

func TestAnAttackIsToldOfOnceAndAFloodOfThemIsBounded(t *testing.T) {
	s := newReportingSite(t, "office = 0")
	attack := func(account string, first, sources int) (events string) {
		for i := range sources {
			events += rig.Failure(rig.NthSource(first+i), account)
		}
		return events
	}
	s.pbx.Send(rig.Success(rig.Bystander, "101") + attack("unused", 0, 20) + attack("101", 20, 20))
	rig.Equal(t, s.awaitPost("attack").Account, "101")
	rig.Contains(t, s.awaitMail("an account is under attack").Body, "account:  101", "is not locked")
	rig.Contains(t, s.Autoban("why", "--account", "101"), "It is under attack")
	for i := range 400 {
		account := fmt.Sprint(1000 + i)
		s.pbx.Send(rig.Success(rig.Bystander, account) + attack(account, 100+5*i, 5))
	}
	s.pbx.Settle()
	rig.Equal(t, s.daemon.Stop(), 0)
	posts := s.posted("attack")
	rig.Equal(t, posts[1].Account, "1000")
	if lines := strings.Count(s.daemon.Stderr.String(), "under attack"); len(posts) > 35 || lines < 200 || lines > 300 {
		t.Errorf("%d posts and %d lines", len(posts), lines)
	}
}

func TestTheAlertOfAFailingPartHasItsCure(t *testing.T) {
	s := newReportingSite(t, "alert_after = 1s")
	rig.Check(t, s.pbx.Listener.Close())
	s.pbx.With(func() { rig.Check(t, s.pbx.Conn.Close()) })
	cure := s.awaitPost("down").Cure
	rig.Equal(t, cure != "", true)
	rig.Contains(t, s.awaitMail("has been failing").Body, cure)
	s.AwaitStatus(1, cure)
}
