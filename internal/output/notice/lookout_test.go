package notice

import (
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"autoban/internal/core/judge"
)

func newLookout(parts map[string]Part) (*Lookout, *AlertReader) {
	l := &Lookout{Parts: func() map[string]Part { return parts }, After: 5 * time.Minute, Alerts: new(Alerts), Log: slog.Default()}
	l.load()
	return l, l.Alerts.Reader()
}

func kindsOf(r *AlertReader) (kinds string) {
	alerts, _ := r.take()
	for _, a := range alerts {
		kinds += string(a.Kind)
	}
	return kinds
}

func TestAPartIsToldOfOnlyAfterItHasFailedThroughout(t *testing.T) {
	parts := map[string]Part{}
	l, reader := newLookout(parts)
	start := time.Now()
	for _, step := range []struct {
		second      int
		state, want string
		timer       bool
	}{
		{0, "up", "", false},
		{1, "down", "", true},
		{299, "up", "", false},
		{300, "down", "", true},
		{400, "missing", "", true}, // It is being started afresh.
		{401, "down", "", true},
		{599, "down", "", true},
		{600, "down", "down", false},
		{9000, "down", "", false},
		{9001, "missing", "", true},
		{9011, "missing", "up", false},
		{9012, "up", "", false},
	} {
		clear(parts)
		if step.state != "missing" {
			parts["ami"] = Part{Up: step.state == "up"}
		}
		waits := l.lookAtParts(start.Add(time.Duration(step.second) * time.Second))
		if got := kindsOf(reader); got != step.want || (len(waits) > 0) != step.timer {
			t.Errorf("%+v: got %q and the waits %v", step, got, waits)
		}
	}
}

func TestAnAccountIsToldOfOnceADay(t *testing.T) {
	l, reader := newLookout(nil)
	start := time.Now()
	var toldAt []int
	for hour := range 60 {
		v := &judge.Verdict{Outcome: judge.Excused, Time: start.Add(time.Duration(hour) * time.Hour)}
		v.Element.Net, v.Event.Account, v.Event.Count = netip.MustParsePrefix("192.0.2.1/32"), "100", keepsFailing
		l.countExcused(v)
		if kindsOf(reader) != "" {
			toldAt = append(toldAt, hour)
		}
	}
	if !slices.Equal(toldAt, []int{0, 24, 48}) {
		t.Errorf("told at the hours %v", toldAt)
	}
}

func TestTheSecondReleasesFileIsRead(t *testing.T) {
	l := &Lookout{File: "testdata/format1.alerts", Log: slog.Default()}
	l.load()
	want := time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)
	if !l.down["ami"].Equal(want) || len(l.told.Accounts) != 1 {
		t.Errorf("read %+v", l.told)
	}
}
