package history

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/internal/core/judge"
)

// FuzzRow checks that a client's text comes back as it was from one row, and that any line can be read as a row.
func FuzzRow(f *testing.F) {
	f.Add("root\t.\n,%41", "1\t192.0.2.1/32\tjailed\tjail"+strings.Repeat("\t", columns-5)+rowEnd)
	f.Fuzz(func(t *testing.T, text, line string) {
		var got Record
		if got.parse(line) && len(got.Nets) == 0 {
			t.Errorf("%q is a record of no address", line)
		}
		want := Record{Time: time.UnixMilli(1), Nets: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}, Accounts: []string{text, "last"}, Note: text}
		written := string(row(nil).record(&want))
		if !got.parse(strings.TrimSuffix(written, "\n")) || strings.Count(written, "\n") != 1 || got.Note != text || !slices.Equal(got.Accounts, want.Accounts) {
			t.Errorf("%q came back as %+v", written, got)
		}
		evidence := []judge.Line{{Time: want.Time, Account: text, Text: line}}
		if got := parseEvidence(string(row(nil).evidence(evidence))); !slices.Equal(got, evidence) {
			t.Errorf("%v came back as %v", evidence, got)
		}
	})
}
