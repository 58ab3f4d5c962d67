package nftstate

import (
	"strings"
	"testing"
)

// FuzzNote checks that any comment can be read, and that a person's note stays text.
func FuzzNote(f *testing.F) {
	f.Add("3 ami InvalidPassword retries=2 recent=1a account=a%20b", `say "hi" note=100%`)
	f.Add("", strings.Repeat("\xaa", 1<<20)) // Cutting it down rune by rune would never end.
	f.Fuzz(func(t *testing.T, comment, text string) {
		if n := (Element{Comment: comment}).Note(); n.Failures < 0 || n.Sentence < 0 {
			t.Errorf("%q means %+v", comment, n)
		}
		want := Note{Source: ByHand, Text: text}
		written := want.String()
		if len(written) > maxComment || strings.ContainsAny(written, "\"\\\n\x1b") {
			t.Errorf("%q is not safe as a comment", written)
		}
		if got := (Element{Comment: written}).Note(); got != want && CheckText(text) == nil && strings.ToValidUTF8(text, "") == text {
			t.Errorf("%+v came back as %+v", want, got)
		}
	})
}
