package retryafter

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"
)

func TestParse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // Its clock stands still.
		const longest = 5 * time.Hour
		in := func(d time.Duration) string { return time.Now().Add(d).UTC().Format(http.TimeFormat) }
		for text, want := range map[string]time.Duration{
			"": 0, "soon": 0, "0": 0, "-5": 0, "NaN": 0, in(-time.Hour): 0,
			"0.01": time.Second, "2.5": 2500 * time.Millisecond, "30": 30 * time.Second, in(time.Hour): time.Hour,
			"1e30": longest, "1e999": longest, in(48 * time.Hour): longest,
		} {
			if got := Parse(text, longest); got != want {
				t.Errorf("%q gives %v, want %v", text, got, want)
			}
		}
	})
}
