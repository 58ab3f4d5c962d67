package elastic

import (
	"strings"
	"testing"
)

func FuzzDistance(f *testing.F) {
	f.Add("7d/d")
	f.Add("1h 30m")
	f.Fuzz(func(t *testing.T, text string) {
		d, err := ParseDistance(text)
		if err == nil && (d == "" || strings.Trim(string(d), "0123456789+-/yMwdhHms") != "") {
			t.Errorf("%q became %q, which is no date math", text, d)
		}
	})
}
