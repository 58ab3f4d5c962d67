package enforce

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"autoban/nftstate"
)

var nullRoute = Target{Ban: "ip route replace blackhole {addr}", Unban: "ip route del blackhole {addr}"}

// fixture is a ledger of format 1. Its name is part of the format.
const fixture = "3d5e8198e278b307.jsonl"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func copyFixture(t testing.TB, edit func([]byte) []byte) (dir string) {
	content, err := os.ReadFile(filepath.Join("testdata", fixture))
	check(t, err)
	dir = t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, fixture), edit(content), 0o600))
	return dir
}

func open(ctx context.Context, dir string) (*ledger, error) {
	return openLedger(ctx, dir, nullRoute, slog.New(slog.DiscardHandler), false)
}

func TestLedgerOfFormat1SurvivesATornLineAndChurn(t *testing.T) {
	dir := copyFixture(t, func(content []byte) []byte { return append(content, `{"source":"203.0.1`...) })
	v4, v6 := netip.MustParsePrefix("203.0.113.5/32"), netip.MustParsePrefix("2001:db8:bad:1::/64")
	want := map[netip.Prefix]ban{
		v4: {Source: v4, Net: v4, Until: time.Date(2026, 12, 21, 16, 0, 0, 0, time.UTC), Fields: map[string]string{"account": "root"}},
		v6: {Source: v6, Net: netip.MustParsePrefix("2001:db8:bad:1::5/128"), Doubtful: true},
	}
	for range 2 {
		l, err := open(t.Context(), dir)
		check(t, err)
		if !reflect.DeepEqual(l.bans, want) || !slices.Equal(targetsIn(dir), []Target{nullRoute}) {
			t.Fatal(l.bans, targetsIn(dir))
		}
		for range 2000 {
			l.forget(v4)
			l.put(want[v4])
			l.flush()
		}
		l.close()
	}
	if content, _ := os.ReadFile(filepath.Join(dir, fixture)); bytes.Count(content, []byte("\n")) > 1010 {
		t.Error("the file keeps growing")
	}
}

func TestLedgerHasOneUserAtATime(t *testing.T) {
	dir := t.TempDir()
	first, err := open(t.Context(), dir)
	check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := open(ctx, dir); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatal(err)
	}
	first.close()
	second, err := open(t.Context(), dir)
	check(t, err)
	second.close()
}

func TestLedgersThatAreNotOursAreNotUsed(t *testing.T) {
	dir := copyFixture(t, bytes.Clone)
	check(t, os.Chmod(filepath.Join(dir, fixture), 0o666))
	newer := copyFixture(t, func(content []byte) []byte { return bytes.Replace(content, []byte(`:1,`), []byte(`:2,`), 1) })
	if _, err := open(t.Context(), newer); !errors.Is(err, nftstate.ErrNewerFormat) || len(targetsIn(dir))+len(targetsIn(newer)) > 0 {
		t.Fatal(err, targetsIn(dir), targetsIn(newer))
	}
}

func FuzzReadLedger(f *testing.F) {
	content, err := os.ReadFile(filepath.Join("testdata", fixture))
	check(f, err)
	f.Add(content)
	f.Fuzz(func(t *testing.T, content []byte) {
		bans := map[netip.Prefix]ban{}
		readLedger(bytes.NewReader(content), bans)
		for source, b := range bans {
			if source != b.Source || !source.IsValid() || !b.Net.IsValid() {
				t.Fatal(source, b)
			}
		}
	})
}
