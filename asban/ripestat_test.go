package asban

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

func ripeServer(t *testing.T) (*standin.RIPEstat, *ripeClient) {
	ripe := standin.NewRIPEstat(t)
	ripe.Announce(64500, "198.51.100.0/24", "2001:db8::/32", "-192.0.2.0/24", "203.0.113.9/25")
	c, err := newRIPEClient(standin.Serve(t, ripe, nil) + standin.RIPEstatPath + "&token=s3cret")
	rig.Check(t, err)
	return ripe, c
}

func TestOnlyLivePrefixesAndPolitely(t *testing.T) {
	t.Parallel()
	ripe, c := ripeServer(t)
	began := time.Now()
	for range 3 {
		if got, err := c.announced(t.Context(), 64500); err != nil || fmt.Sprint(got) != "[198.51.100.0/24 2001:db8::/32 203.0.113.0/25]" {
			t.Fatalf("got %v, %v", got, err)
		}
	}
	if took := ripe.Requests()[2].At.Sub(began); took < 2*ripePause-time.Millisecond {
		t.Errorf("three requests within %s", took)
	}
}

func TestSpoiltAnswers(t *testing.T) {
	t.Parallel()
	data := func(reply standin.Doc) standin.Doc { return reply["data"].(standin.Doc) }
	for want, c := range map[string]struct {
		fault       standin.Fault
		unavailable bool
	}{
		"maintenance":         {standin.Edit(func(r standin.Doc) { r["status"] = "maintenance" }), true},
		"429":                 {standin.Status(http.StatusTooManyRequests), true},
		"500":                 {standin.Status(http.StatusInternalServerError), false},
		"cut short":           {standin.Status(standin.CutShort), false},
		`status "error"`:      {standin.Edit(func(r standin.Doc) { r["status"] = "error" }), false},
		"backend is down":     {standin.Edit(func(r standin.Doc) { r["messages"] = [][]string{{"error", "backend is down"}} }), false},
		"no list of prefixes": {standin.Edit(func(r standin.Doc) { delete(data(r), "prefixes") }), false},
		`about "3333"`:        {standin.Edit(func(r standin.Doc) { data(r)["resource"] = "3333" }), false},
	} {
		ripe, client := ripeServer(t)
		ripe.Spoil(c.fault)
		got, err := client.announced(t.Context(), 64500)
		if text := fmt.Sprint(err); got != nil || !strings.Contains(text, want) || errors.Is(err, errRIPEUnavailable) != c.unavailable {
			t.Errorf("%s: got %v, %v", want, got, err)
		}
	}
}

func TestSecretStaysOutOfErrors(t *testing.T) {
	t.Parallel()
	ripe, c := ripeServer(t)
	ripe.Spoil(func(*http.Request, int, standin.Doc) (int, standin.Doc) { panic(http.ErrAbortHandler) })
	if _, err := c.announced(t.Context(), 64500); !errors.Is(err, errRIPEUnavailable) || strings.Contains(err.Error(), "s3cret") {
		t.Errorf("got %v", err)
	}
}

func FuzzRIPEstatReply(f *testing.F) {
	f.Add(`{"status":"ok","messages":[["info","x"]],"data":{"resource":"1","query_endtime":"2026-08-02T08:00:00",` +
		`"prefixes":[{"prefix":"192.0.2.1/24","timelines":[{"endtime":"2026-08-02T08:00:00"}]}]}}`)
	f.Fuzz(func(t *testing.T, body string) {
		nets, err := parseAnnounced(strings.NewReader(body), 1)
		if err != nil && (nets != nil || strings.Contains(err.Error(), "\n")) {
			t.Errorf("got %v, %q", nets, err)
		}
		for _, net := range nets {
			if net != net.Masked() {
				t.Errorf("%s has host bits", net)
			}
		}
	})
}
