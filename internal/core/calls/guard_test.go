package calls

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// A pbx places calls, and has each answered that the guard leaves alone.
type pbx struct {
	*Guard
	now      time.Time
	placed   int
	answered int
	breaches []Breach
}

func newPBX(stops bool) *pbx {
	return &pbx{Guard: NewGuard(DefaultLimits, stops, new(Holds)), now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)}
}

func (p *pbx) dial(account, country, number string) (id string) {
	p.placed++
	id = fmt.Sprint(p.placed)
	v := p.Begin(Call{ID: id, Account: account, Destination: Destination{Number: number, Country: country}, Began: p.now})
	p.breaches = append(p.breaches, v.Breaches...)
	return id
}

func (p *pbx) call(account, country string) (id string) {
	id = p.dial(account, country, fmt.Sprint("+", p.placed))
	if p.IsUp(id) {
		p.answered++
		p.Answer(id, p.now)
	}
	return id
}

func (p *pbx) wait(d time.Duration) Verdict {
	p.now = p.now.Add(d)
	v := p.Tick(p.now)
	p.breaches = append(p.breaches, v.Breaches...)
	return v
}

func (p *pbx) expect(t *testing.T, want string) {
	t.Helper()
	got := ""
	for _, b := range p.breaches {
		got += fmt.Sprintf("%s %s;", b.Account, b.Key)
	}
	if got != want {
		t.Fatalf("the breaches are %q, want %q", got, want)
	}
}

func TestAThiefIsHeldAtTheThirdCallAndOthersTalkOn(t *testing.T) {
	p := newPBX(true)
	honest := p.call("102", "FR")
	for i := range 8 {
		p.call("101", []string{"+882", "CU", "CU", "SO", "LV"}[i%5])
	}
	p.expect(t, "101 maxcalls;")
	if up := p.Up(); p.answered != 3 || len(up) != 1 || up[0] != honest {
		t.Errorf("%d were answered, and %v are up", p.answered, up)
	}
	if err := p.Holds.Release(t.Context(), Subject{Account: "101"}); err != nil || !p.IsUp(p.call("101", "FR")) {
		t.Errorf("a released account cannot call: %v", err)
	}
}

func TestFourStolenAccountsGetFewCallsThrough(t *testing.T) {
	for name, order := range map[string]func(i int) (account, country int){
		"in turn":       func(i int) (int, int) { return i % 4, i % 15 },
		"one after one": func(i int) (int, int) { return i / 8, i % 15 },
		"in pairs":      func(i int) (int, int) { return i / 8, i / 2 },
	} {
		p := newPBX(true)
		for i := range 30 {
			account, country := order(i)
			p.call(fmt.Sprint(account), fmt.Sprint(country))
		}
		if p.answered > 5 || !p.Holds.Has(PBX) {
			t.Errorf("%s: %d were answered, with the holds %v", name, p.answered, p.Holds.All())
		}
	}
}

func TestAHoldOnThePBXEndsNoCallThatIsUp(t *testing.T) {
	p := newPBX(true)
	for range 12 {
		p.call("", "FR")
	}
	p.expect(t, " maxcalls_pbx;")
	p.Begin(Call{ID: "unseen", Began: p.now, Answered: p.now})
	if v := p.wait(time.Minute); len(v.End) > 0 || len(p.Up()) != 10 {
		t.Errorf("%v are ended, and %d up", v.End, len(p.Up()))
	}
}

func TestCallsInAnHour(t *testing.T) {
	p := newPBX(false)
	for range 30 { // A busy number, and each try on two trunks.
		p.End(p.dial("101", "FR", "+33199001234"), p.now)
	}
	p.wait(time.Hour)
	for range 30 {
		p.End(p.call("101", "FR"), p.now)
		p.wait(7 * time.Minute)
	}
	p.expect(t, "")
	for range 30 {
		p.End(p.call("101", "FR"), p.now)
	}
	p.expect(t, "101 maxhourly;")
	if p.answered != 60 || len(p.Holds.All()) > 0 {
		t.Errorf("an alert has touched calls: %d were answered", p.answered)
	}
}

func TestTalkInADay(t *testing.T) {
	p := newPBX(true)
	for range 5 {
		id := p.call("101", "FR")
		p.wait(110 * time.Minute)
		p.End(id, p.now)
		p.wait(24 * time.Hour)
	}
	p.expect(t, "")
	id := p.call("101", "FR")
	p.wait(time.Hour)
	p.End(id, p.now)
	p.wait(5 * time.Hour)
	id = p.call("101", "FR")
	if v := p.wait(time.Hour); len(v.End) != 1 || v.End[0].ID != id {
		t.Errorf("ended: %v", v.End)
	}
	p.expect(t, "101 maxtalk;")
}

func TestANewAddressIsHeldToLess(t *testing.T) {
	p := newPBX(true)
	p.NewAtOnce, p.IsNew = 2, func(account string, _ time.Time) bool { return account == "101" }
	for _, account := range []string{"101", "102", "101", "102"} {
		p.call(account, "FR")
	}
	p.expect(t, "101 maxcalls_new;")
}

func TestMemoryIsBoundedWhenNoCallIsHeardToEnd(t *testing.T) {
	p := newPBX(false)
	for i := range 3 * maxUp {
		p.call(fmt.Sprint(i), "FR")
	}
	if len(p.up) > maxUp || len(p.accounts) > maxAccounts {
		t.Errorf("%d calls and %d accounts", len(p.up), len(p.accounts))
	}
	p.wait(49 * time.Hour)
	if len(p.up)+len(p.accounts)+len(p.breached) > 0 {
		t.Errorf("%d calls and %d accounts are left", len(p.up), len(p.accounts))
	}
}

func TestHoldsAreSharedThroughTheirFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "holds")
	const version1 = `{"version":1,"holds":[{"account":"101","since":"2026-12-24T10:00:00Z","reason":"3 costly calls at once"},{"pbx":true,"since":"2026-12-24T10:00:00Z","user":"root"}]}`
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	must(os.WriteFile(path, []byte(version1), 0o600))
	daemon, command := &Holds{Path: path}, &Holds{Path: path}
	must(daemon.Sync(t.Context()))
	daemon.Add(Hold{Subject: Subject{Account: "102"}})
	must(command.Release(t.Context(), PBX))
	must(daemon.Sync(t.Context()))
	must(command.Sync(t.Context()))
	for _, h := range []*Holds{daemon, command} {
		if all := h.All(); len(all) != 2 || all[0].Reason != "3 costly calls at once" || all[1].Account != "102" {
			t.Errorf("the holds are %+v", all)
		}
	}

	must(os.WriteFile(path, []byte(`{"version":2}`), 0o600))
	daemon.Add(Hold{Subject: PBX})
	err := daemon.Sync(t.Context())
	if content, _ := os.ReadFile(path); err == nil || string(content) != `{"version":2}` || len(daemon.All()) != 3 {
		t.Errorf("with a later release's file: %v, %s, %v", err, content, daemon.All())
	}
}
