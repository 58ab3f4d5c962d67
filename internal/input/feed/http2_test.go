package feed

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestOverHTTP2AListNeedsNoLengthButMustBeWhole(t *testing.T) {
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor != 2 {
			t.Error("the request is", r.Proto)
		}
		_, _ = io.WriteString(w, "192.0.2.1\n192.0.2.7")
		_ = http.NewResponseController(w).Flush() // So no length is sent.
		if r.URL.Path == "/cut" {
			panic(http.ErrAbortHandler)
		}
	}))
	origin.EnableHTTP2 = true
	origin.StartTLS()
	defer origin.Close()
	f := complete(t, Settings{URL: origin.URL}).fetcher()
	f.client = origin.Client()
	if p, err := f.download(t.Context(), origin.URL, part{}); err != nil || p.Entries != 2 {
		t.Errorf("got %d entries, %v", p.Entries, err)
	}
	if _, err := f.download(t.Context(), origin.URL+"/cut", part{}); err == nil {
		t.Error("a stream that was reset passed for whole")
	}
}
