package customers_test

import (
	"strings"
	"testing"

	"autoban/tests/rig"
	"autoban/tests/rig/asnode"
)

func TestAutomaticBlocksLeaveCustomersOpen(t *testing.T) {
	t.Parallel()
	const (
		early, late, late6, named = "203.0.113.10", "203.0.113.11", "2001:db8:bad::1", "203.0.113.12"
		stranger, guesser, byHand = "203.0.113.13", "203.0.113.14", "198.18.0.1"
	)
	n := asnode.New(t)
	clients := n.Clients(early, late, late6, named, stranger, guesser, byHand)
	pbx, daemon := n.Guarded("[autoban]\ntrusttime = 1d", n.Section())
	blocks := func(addr string) bool { return strings.Contains(n.Autoban("why", addr), "dropped by asban") }
	pbx.Send(rig.Success(early, "101"))
	n.Await("trust", early)
	n.Autoban("del", "trust", "=", early) // Its login outlasts its trust.
	n.AttackedBy(asnode.BadAS)
	n.Autoban("asban", "sync")
	n.Autoban("add", "asban", "=", "AS64501")
	rig.Reaches(clients, early)
	rig.Dropped(clients, late)

	n.AttackedBy() // A new count would lift the whole block.
	pbx.Send(rig.Success(byHand, "102") + eachAccount(rig.Failure, guesser, "1", "2", "3") + rig.Success(guesser, "103"))
	pbx.Send(rig.Success(late, "104") + rig.Success(late6, "105"))
	rig.Eventually(t, "the new customers are open", func() bool { return !blocks(late) && !blocks(late6) })
	n.Autoban("add", "trust", "=", named)
	rig.Eventually(t, "the trusted source is open", func() bool { return !blocks(named) })
	for _, addr := range []string{early, late, late6, named} {
		rig.Reaches(clients, addr)
	}
	for _, addr := range []string{stranger, guesser, byHand} {
		rig.Dropped(clients, addr)
	}
	rig.Lacks(t, daemon.Stderr.String(), "cannot open")
}
