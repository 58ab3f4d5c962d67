package bans

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/wake"
	"autoban/internal/core/judge"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/tests/rig"
	"autoban/watchers"
)

func TestMain(m *testing.M) {
	rig.Isolate()
	os.Exit(m.Run())
}

var (
	jail      = nftstate.Set{Role: nftstate.Jail}
	sshJail   = nftstate.Set{Role: nftstate.Jail, Policy: "ssh"}
	blacklist = nftstate.Set{Role: nftstate.Blacklist}
	whitelist = nftstate.Set{Role: nftstate.Whitelist}
	alice     = Author{User: "alice"}
)

// A fixture is a daemon's service, with the authors that its history has got.
type fixture struct {
	*Service
	t       *testing.T
	authors []Author
}

func start(t *testing.T) *fixture {
	steps := ladder.Policy{MaxCount: 3, WatchTime: time.Hour, JailTime: time.Hour, RepeatMult: 2, MaxJailTime: time.Hour}
	c := &policies.Settings{
		Table: "autoban", IPv6Prefix: 64, StateFile: filepath.Join(t.TempDir(), "autoban.nft"), Feeds: []policies.Feed{{Name: "bad"}},
		Policies: []*policies.Policy{
			{Policy: steps},
			{Name: "ssh", Policy: steps, Ports: []nftstate.PortRange{{Protocol: 6, First: 22, Last: 22}}},
			{Name: "idle", Policy: steps, NoDrop: true},
		},
	}
	rig.Check(t, c.WithTable((*nftstate.Table).Uninstall))
	f := &fixture{t: t}
	record := func(_ []nftstate.Edit, by Author, _ string) error {
		f.authors = append(f.authors, by)
		return nil
	}
	var err error
	f.Service, err = Open(c, record, slog.New(slog.DiscardHandler))
	rig.Check(t, err)
	_, err = f.NewJudge(judge.Settings{Policies: c.Policies})
	rig.Check(t, err)
	rig.Check(t, f.Start())
	ctx, cancel := context.WithCancel(context.Background())
	done, counted := make(chan error), wake.New()
	go func() { done <- f.Run(ctx, func(error) { counted.Send() }) }()
	<-counted
	t.Cleanup(func() {
		cancel()
		rig.Check(t, errors.Join(<-done, f.Close()))
	})
	return f
}

func prefixes(text string) []netip.Prefix {
	nets, _ := addrlist.ParseList(text)
	return nets
}

func (f *fixture) apply(c Change) Result {
	f.t.Helper()
	result, err := f.Apply(f.t.Context(), c)
	rig.Check(f.t, err)
	return result
}

func (f *fixture) add(set nftstate.Set, nets string) {
	f.t.Helper()
	elements, err := ByHand(f.Settings(), []nftstate.Set{set}, prefixes(nets), nil)
	rig.Check(f.t, err)
	f.apply(Change{Op: Add, Elements: elements, By: alice})
}

func (f *fixture) check(addr string) string {
	f.t.Helper()
	d, err := f.Check(netip.MustParseAddr(addr))
	rig.Check(f.t, err)
	var names []string
	for _, b := range d.Blocks {
		names = append(names, fmt.Sprint(b.Name, b.Ports))
	}
	return strings.Join(names, " ")
}

func TestCheckNamesAllThatDrops(t *testing.T) {
	f := start(t)
	f.add(blacklist, "203.0.113.0/28 127.0.0.0/8")
	f.add(whitelist, "203.0.113.6")
	f.add(sshJail, "203.0.113.5 2001:db8:bad::1")
	f.add(nftstate.Set{Role: nftstate.Jail, Policy: "idle"}, "192.0.2.9")
	writer, err := nftstate.OpenFeed(f.Settings().Ruleset(), "bad", nil)
	rig.Check(t, err)
	defer writer.Close()
	_, err = writer.Write(t.Context(), slices.Values(setOf(prefixes("192.0.2.128/25 203.0.113.5 203.0.113.6"), nil).Ranges()))
	rig.Check(t, err)
	for addr, want := range map[string]string{
		"203.0.113.5": "blacklist[] jail_ssh[tcp/22] feed.bad[]", "::ffff:203.0.113.4": "blacklist[]", "192.0.2.200": "feed.bad[]",
		"2001:db8:bad::77": "jail_ssh[tcp/22]", "203.0.113.6": "", "192.0.2.9": "", "127.0.0.1": "", "198.51.100.1": "",
	} {
		if got := f.check(addr); got != want {
			t.Errorf("%s is dropped by %q, want %q", addr, got, want)
		}
	}
}

func TestAChangeIsCountedToldAndRecordedOnce(t *testing.T) {
	f := start(t)
	feed := f.judge.Subscribe(judge.Added, judge.Deleted, judge.Edited)
	f.add(jail, "203.0.113.5 203.0.113.6")
	f.add(jail, "203.0.113.5")
	rig.Equal(t, f.judge.Census.Size(jail), 2)
	removal := Change{Op: Remove, Sets: BanSets(f.Settings().Policies), Nets: prefixes("203.0.113.5"), By: Author{Node: "b"}}
	rig.Equal(t, fmt.Sprint(f.apply(removal).From), "[jail]")
	rig.Equal(t, f.apply(removal).Changed, false)
	rig.Equal(t, f.judge.Census.Size(jail), 1)
	rig.Equal(t, slices.Equal(f.authors, []Author{alice, alice, {Node: "b"}}), true)

	// The monitor hears in order, so it would have told of the service's changes before this one.
	rig.Check(t, exec.Command("nft", "add element ip autoban watch { 192.0.2.1 }").Run())
	var outcomes []string
	rig.Eventually(t, "nft's edit is told", func() bool {
		verdicts, _ := feed.Take()
		for _, v := range verdicts {
			outcomes = append(outcomes, v.Outcome.String())
		}
		return slices.Contains(outcomes, "edited")
	})
	rig.Equal(t, fmt.Sprint(outcomes), "[added added added deleted added edited]")
}

func TestAChangeOutlastsAFlushAndMeetsRestoredTables(t *testing.T) {
	f := start(t)
	f.add(blacklist, "203.0.113.0/24")
	rig.Check(t, f.Settings().WithTable((*nftstate.Table).Uninstall))
	rig.Equal(t, f.apply(Change{Op: Remove, Sets: []nftstate.Set{blacklist}, Nets: prefixes("203.0.113.5")}).Removed, 1)
	rig.Check(t, f.Settings().WithTable((*nftstate.Table).Uninstall))
	rig.Check(t, f.AwaitWhole(t.Context()))
	rig.Equal(t, f.check("203.0.113.5")+"|"+f.check("203.0.113.6"), "|blacklist[]")
}

func TestABusyServiceRefusesChangesButAnswersChecks(t *testing.T) {
	f := start(t)
	f.add(jail, "203.0.113.5")
	ended, end := context.WithCancel(t.Context())
	end()
	rig.Check(t, f.locked(t.Context(), func() error {
		_, err := f.Apply(ended, Change{Op: Remove, Sets: []nftstate.Set{jail}, Nets: Everything()})
		rig.Equal(t, errors.Is(err, ErrBusy), true)
		rig.Equal(t, f.check("203.0.113.5"), "jail[]")
		return nil
	}))
}

func TestOnlyFailuresAfterARemovalCount(t *testing.T) {
	f := start(t)
	addr, sink := netip.MustParseAddr("203.0.113.5"), f.judge.Sink("test")
	fail := func(at time.Time) {
		rig.Check(t, sink.Put(t.Context(), watchers.Event{Addr: addr, Count: 3, Time: at}))
		rig.Check(t, sink.Sync(t.Context()))
	}
	before := time.Now()
	f.apply(Change{Op: Remove, Sets: []nftstate.Set{jail}, Nets: prefixes("203.0.113.0/24")})
	fail(before)
	rig.Equal(t, f.check("203.0.113.5"), "")
	fail(time.Now())
	rig.Equal(t, f.check("203.0.113.5"), "jail[]")
}
