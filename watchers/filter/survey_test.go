package filter

import (
	"strings"
	"testing"
)

func TestSurveySuggestsWhy(t *testing.T) {
	t.Parallel()
	const failure = "Failed password for a from 198.51.100.7 port 4 ssh2"
	for _, c := range []struct {
		spec       Spec
		line, want string
	}{
		{Spec{Name: "sshd"}, "ssh-1  | " + failure, "--no-log-prefix"},
		{Spec{Name: "sshd:aggressive"}, "Mar  2 12:08:27 host1 sftp[1]: " + failure, `host1 sftp[1]: "`},
		{Spec{Name: "sshd"}, "\x1b[2J " + failure, `"\x1b[2J "`},
		{Spec{Name: "exim"}, failure, "the filter sshd recognises"},
		{Spec{Name: "nginx"}, `198.51.100.7 - - [02/Mar/2026:13:08:27 +0100] "GET / HTTP/1.1" 401 5`, "access log"},
		{Spec{Name: "sshd"}, `{"msg":"` + failure + `"}`, "JSON"},
		{Spec{Match: []string{`<F-USER>a</F-USER> <ADDR>`}}, failure, ""},
		{Spec{Address: "ip"}, failure, "not JSON"},
		{Spec{Address: "ip"}, `{"addr":"198.51.100.7"}`, "name the field"},
		{Spec{Contains: []string{"401"}}, `{"status":401}`, "address and failure"},
		{Spec{Name: "sshd"}, "hello", ""},
	} {
		var survey Survey
		survey.Add([]byte(c.line))
		if got := survey.Hint(c.spec); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%+v on %q: hint %q, want %q", c.spec, c.line, got, c.want)
		}
	}
}

func FuzzSurvey(f *testing.F) {
	f.Add("a | Invalid user \x1b from 198.51.100.7", uint8(0))
	f.Fuzz(func(t *testing.T, line string, n uint8) {
		var survey Survey
		survey.Add([]byte(line))
		if hint := survey.Hint(Spec{Name: Names()[int(n)%len(programs)]}); strings.ContainsAny(hint, "\x1b\r\n") {
			t.Fatalf("%q", hint)
		}
	})
}
