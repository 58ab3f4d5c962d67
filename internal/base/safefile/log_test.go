package safefile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func readAll(t *testing.T, l Log) string {
	t.Helper()
	var text strings.Builder
	if err := l.Read(func(line string) { text.WriteString(line) }); err != nil {
		t.Error(err)
	}
	return text.String()
}

func TestATornLineIsNeverReadAndSwallowsNothing(t *testing.T) {
	const whole = "# head\nfirst 192.0.2.0/24\n"
	tails := []string{"", "second 198.51.100.0/2", strings.Repeat("x", 255), strings.Repeat("x", 256), strings.Repeat("\x00", 5000)}
	for _, before := range []string{"", whole} {
		for _, tail := range tails {
			l := Log{Path: filepath.Join(t.TempDir(), "log"), Header: "# head\n"}
			if err := os.WriteFile(l.Path, []byte(before+tail), 0o600); err != nil {
				t.Fatal(err)
			}
			if got := readAll(t, l); got != before {
				t.Errorf("read %q, want %q", got, before)
			}
			size, err := l.Append([]byte("next\n"), true)
			want := max(before, l.Header) + "next\n"
			if got := readAll(t, l); err != nil || got != want || size != int64(len(want)) {
				t.Errorf("after %d torn bytes: %q, size %d, %v; want %q", len(tail), got, size, err, want)
			}
		}
	}
}

func TestARewriteLosesNoAppend(t *testing.T) {
	l := Log{Path: filepath.Join(t.TempDir(), "new", "log")}
	var writers sync.WaitGroup
	for writer := range 4 {
		writers.Go(func() {
			for i := range 50 {
				if _, err := l.Append(fmt.Appendln(nil, writer, i), false); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for range 5 {
		if err := l.Rewrite(func() ([]byte, error) { return []byte(readAll(t, l)), nil }); err != nil {
			t.Error(err)
		}
	}
	writers.Wait()
	if lines := strings.Count(readAll(t, l), "\n"); lines != 200 {
		t.Errorf("%d lines are left of 200", lines)
	}
	if info, err := os.Stat(l.Path); err != nil || info.Mode() != Private {
		t.Errorf("the file is not private: %v, %v", info, err)
	}
}
