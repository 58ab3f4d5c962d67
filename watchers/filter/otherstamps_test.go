package filter

import (
	"testing"
	"time"
)

func TestOtherStamps(t *testing.T) {
	const failure = "sshd[1]: Failed password for root from 198.51.100.7 port 22 ssh2"
	for prefix, want := range map[string]time.Time{
		"Tue 2025-12-23 06:00:00 UTC": time.Date(2025, 12, 23, 6, 0, 0, 0, time.UTC),
		"Tue 2025-12-23 06:00:00 CET": time.Date(2025, 12, 23, 6, 0, 0, 0, time.Local),
		"2024 Dec 23 06:00:00":        time.Date(2024, 12, 23, 6, 0, 0, 0, time.Local),
		"1798005600.123456":           time.UnixMicro(1798005600123456),
		"[  123.456789]":              {},
		"[1234567.456789]":            {},
	} {
		for _, host := range []string{" h ", " h.example.org "} {
			e, ok := newFilter(t, Spec{Name: "sshd"}).Line([]byte(prefix + host + failure))
			if !ok || e.Addr.String() != "198.51.100.7" || !e.Time.Equal(want) {
				t.Errorf("%s%s: got %+v, %v", prefix, host, e, ok)
			}
		}
		for _, quoted := range []string{prefix + " h app[2]: ", prefix + " h app[2]: " + prefix + " h ", prefix + " h sshd[2]: Invalid " + prefix + " h "} {
			if got := events(newFilter(t, Spec{Name: "sshd"}), quoted+failure); got != "" {
				t.Errorf("%s: got %s", quoted, got)
			}
		}
	}
}
