package api_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestBouncersThatShareAKeyAllHearOfEachEnd(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	pbx, _ := n.Guarded(section)
	newClient(n).awaitUp()
	all := []*bouncer{newBouncer(n, true), newBouncer(n, true), newBouncer(n, false), newBouncer(n, false)}
	// Two more come through one connection of a proxy.
	forwarded := newClient(n).with("X-Forwarded-For", "192.0.2.9")
	all = append(all, &bouncer{forwarded, false, map[string]decision{}}, &bouncer{forwarded, false, map[string]decision{}})
	awaitAll := func(want ...string) {
		t.Helper()
		for _, b := range all {
			b.await(want...)
		}
	}
	awaitAll()
	pbx.Fail(rig.Villain4, 10)
	n.RunLine("ban 192.0.2.0/24 " + rig.Other4)
	awaitAll(rig.Villain4, rig.Other4, "192.0.2.0/24")
	rig.Equal(t, all[0].get("/v1/decisions/stream?startup=false"), `{"new":null,"deleted":null}`)

	n.RunLine("unban " + rig.Villain4)
	all[1].transport.CloseIdleConnections()
	awaitAll(rig.Other4, "192.0.2.0/24")
	n.LoadRules("delete element ip autoban blacklist { " + rig.Other4 + " }")
	n.RunLine("allow 192.0.2.0/25")
	awaitAll("192.0.2.128/25")
}

func TestExpiryIsToldAsDeleted(t *testing.T) {
	t.Parallel()
	n, _ := serving(t)
	b := newBouncer(n, true)
	n.RunLine("ban 192.0.2.0/24")
	n.RunLine("add jail = 203.0.113.1 203.0.113.2 " + rig.Villain6)
	n.RunLine("ban 203.0.113.2 203.0.113.8/30")
	n.RunLine("allow 192.0.2.0/25 2001:db8:bad:1::/65")
	b.await("192.0.2.128/25", "203.0.113.1", "203.0.113.2", "203.0.113.8/30", "2001:db8:bad:1:8000::/65")

	shorten := func(family, set, key string) string {
		element := " element " + family + " autoban " + set + " { " + key
		return "delete" + element + " }\nadd" + element + " timeout 2s }\n"
	}
	n.LoadRules(shorten("ip", "jail", "203.0.113.1") + shorten("ip", "jail", "203.0.113.2") + shorten("ip6", "jail", "2001:db8:bad:1::") +
		shorten("ip", "blacklist", "203.0.113.8/30") + shorten("ip", "whitelist", "192.0.2.0/25"))
	b.await("192.0.2.0/24", "203.0.113.2")
}

func TestALongerSentenceIsToldAgain(t *testing.T) {
	t.Parallel()
	n, _ := serving(t)
	b := newBouncer(n, true)
	n.RunLine("add jail = " + rig.Villain4 + " --for 1h")
	b.await(rig.Villain4)
	n.RunLine("add jail = " + rig.Villain4 + " --for 1d")
	rig.Eventually(t, "the bouncer has the new time", func() bool {
		rig.Equal(t, len(b.poll().Deleted), 0)
		return b.bans[rig.Villain4].left(t) > 23*time.Hour
	})
}

func TestBansThatEndWhileTheDaemonIsDownAreTold(t *testing.T) {
	t.Parallel()
	n, daemon := serving(t)
	n.RunLine("add jail = 203.0.113.1 203.0.113.2 203.0.113.3 203.0.113.4")
	quick, slow, restarting := newBouncer(n, false), newBouncer(n, false), newBouncer(n, true)
	for _, b := range []*bouncer{quick, slow, restarting} {
		b.await("203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.4")
	}
	n.RunLine("unban 203.0.113.1")
	quick.await("203.0.113.2", "203.0.113.3", "203.0.113.4")
	daemon.Kill()
	n.RunLine("unban 203.0.113.2")
	n.LoadRules("delete element ip autoban jail { 203.0.113.3 }\nadd element ip autoban jail { 203.0.113.3 timeout 1s }")
	n.RunLine("ban 203.0.113.5")
	n.AwaitGone("jail", "203.0.113.3")
	n.AppendLog("state/autoban.nft.bouncers", "nonsense\n203.0.113.77 1000\n203.0.1")

	daemon = start(n)
	restarting.started = false
	restarting.await("203.0.113.4", "203.0.113.5")
	quick.await("203.0.113.4", "203.0.113.5")
	daemon.Stop()
	start(n)
	slow.await("203.0.113.4", "203.0.113.5")
	rig.Lacks(t, slow.get("/v1/decisions/stream?startup=true"), "203.0.113.77") // It ended long ago.
}

func TestALedgerThatCannotBeSavedIsAProblemButStopsNothing(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	_, daemon := n.Guarded(section)
	newClient(n).awaitUp()
	ledger := n.StateFile() + ".bouncers"
	rig.Check(t, os.MkdirAll(ledger, 0o700))
	n.RunLine("ban " + rig.Villain4)
	b := newBouncer(n, true)
	b.await(rig.Villain4)
	n.AwaitStatus(1, "cannot save which bans the bouncers have")
	rig.Check(t, os.Remove(ledger))
	b.poll()
	n.AwaitStatus(0)
	daemon.Kill()
	n.RunLine("unban " + rig.Villain4)
	start(n)
	b.await()
}

func TestFlushesAndReloadsEndNoBanAndNoConnection(t *testing.T) {
	t.Parallel()
	n, daemon := serving(t)
	old := n.DumpRules()
	list := rig.AddressList(3000)
	n.RunLine("add jail = --file " + n.WriteFile("list", list))
	b := newBouncer(n, true)
	b.await(strings.Fields(list)...)
	b.transport.DialContext = func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.New("the first connection was closed")
	}

	done := make(chan struct{})
	defer func() { <-done }()
	stop := make(chan struct{})
	defer close(stop)
	go func() {
		defer close(done)
		for {
			select {
			case <-stop:
				return
			case <-time.After(time.Millisecond):
			}
			_, stream := b.do(http.MethodGet, "/v1/decisions/stream")
			_, listed := b.do(http.MethodGet, "/list.txt")
			check := b.status("/check?ip=" + rig.Passerby)
			if !strings.HasSuffix(stream, `"deleted":null}`) || listed != list || check != http.StatusNoContent {
				t.Errorf("the stream has %.200s, the list %d bytes of %d, and the check says %d", stream, len(listed), len(list), check)
				return
			}
		}
	}()
	for i := range 4 {
		n.FlushRules()
		n.AwaitRepair()
		n.LoadRules("flush ruleset\n" + old) // as a firewall does with a file from before the bans
		n.AwaitRepair()
		n.Reload(daemon, rig.NoSource, section, []string{"ports = tcp/443", ""}[i%2])
	}
	newClient(n).refuses(rig.NthSource(7))
}
