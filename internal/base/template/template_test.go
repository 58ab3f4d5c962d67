package template

import (
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestTemplates(t *testing.T) {
	for text, want := range map[string]string{
		"":               "",
		"Ban of {addr}.": "Ban of ADDR.",
		"{{addr}}":       "{addr}",
		"{{{a}{b_2}}}":   "{AB_2}",
		"{addr":          "error",
		"addr}":          "error",
		"}a}":            "error",
		"{}":             "error",
		`{"ip": 1}`:      "error",
	} {
		parsed, err := Parse(text)
		got := parsed.Fill(strings.ToUpper)
		if err != nil {
			got = "error"
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
}

func TestCommands(t *testing.T) {
	c, err := ParseCommand(`"/opt/my tool" --user={a} {a} 'for {a}' ''`)
	want := []string{"/opt/my tool", "--user=-x y", "_x y", "for -x y", ""}
	if got := c.Fill(func(string) string { return "-x y" }); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for _, text := range []string{`a "b`, `a | b`, `a > b`, `a {`, `'' b`} {
		if _, err := ParseCommand(text); err == nil {
			t.Errorf("%q is accepted", text)
		}
	}
	for text, want := range map[string]string{
		`{a}tables {b}`:                     "a",
		`sudo /bin/bash -e -xc 'x {a}' {b}`: "a",
		`sh -c -- 'x {a}'`:                  "a",
		`sh -c 'x "$1"' sh {a}`:             "",
		`sh script -c {a} --account {b}`:    "",
	} {
		c, err := ParseCommand(text)
		if got := strings.Join(c.CodeFields(), " "); err != nil || got != want {
			t.Errorf("%q runs %q (%v), want %q", text, got, err, want)
		}
	}
}

func FuzzValuesStayText(f *testing.F) {
	f.Add("ban {addr} --user={account} '{{{a}}} b'", "-rf\n\x00\xff\u202e")
	f.Add(`sh -c "x \"$1\"" sh {a}{b}`, strings.Repeat("é", 300))
	f.Fuzz(func(t *testing.T, text, value string) {
		plain := Plain(value)
		if len(plain) > MaxValue || !utf8.ValidString(plain) || strings.ContainsFunc(plain, unicode.IsControl) {
			t.Fatalf("%q is not plain", plain)
		}
		quoted, err := Parse(strings.NewReplacer("{", "{{", "}", "}}").Replace(text))
		if err != nil || quoted.Fill(nil) != text {
			t.Fatalf("%q does not survive doubled braces: %v", text, err)
		}
		c, _ := ParseCommand(text)
		c.CodeFields()
		harmless := c.Fill(func(string) string { return "x" })
		for i, word := range c.Fill(func(string) string { return value }) {
			if strings.HasPrefix(word, "-") != strings.HasPrefix(harmless[i], "-") {
				t.Fatalf("the value makes an option of %q", word)
			}
		}
	})
}
