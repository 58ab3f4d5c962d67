package duration

import (
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90": 90 * time.Second, "1d2h3m4s": Day + 2*time.Hour + 184*time.Second, "1H 30M": 90 * time.Minute,
		"1.5h": 90 * time.Minute, "2 weeks": 14 * Day, "19m57s864ms": 1197864 * time.Millisecond,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-5", "1h30", "h", "5x", "1e9", "99999999999d", "1,5h"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q gives %v", text, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1d2h3m4s5ms")
	f.Add("36500d")
	f.Add("0.0005 s")
	f.Fuzz(func(t *testing.T, text string) {
		d, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(Format(d)); again != d || err != nil || d < 0 || d > Max {
			t.Fatalf("%q is %v, which is written %q and read as %v, %v", text, d, Format(d), again, err)
		}
	})
}
