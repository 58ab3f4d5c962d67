package importer

import (
	"strings"
	"testing"

	"autoban/internal/modules"
)

func withJail(t testing.TB) Options {
	c, err := modules.Parse("autoban.conf", "[policy.sshd]\njailtime = 1h", nil)
	if err != nil {
		t.Fatal(err)
	}
	return Options{Config: c}
}

const banned = `[{'sshd': ['203.0.113.77', '2001:db8::1', "o'brien"]}, {'empty': []}, {'unknown': ['192.0.2.2']}]` + "\n"

func TestFail2bansBans(t *testing.T) {
	b, err := withJail(t).Read(strings.NewReader(banned))
	if err != nil || len(b.Elements) != 2 || len(b.Skipped) != 2 {
		t.Fatalf("got %+v, %v", b, err)
	}
	if e := b.Elements[1]; e.Set.Policy != "sshd" || e.Net.String() != "2001:db8::/64" || e.Timeout.Hours() != 1 || !strings.Contains(b.Skipped[1].Why, "--policy") {
		t.Errorf("got %+v", b)
	}
	if _, err := withJail(t).Read(strings.NewReader(banned[:40])); err == nil {
		t.Error("a list that is cut short was taken")
	}
}

func FuzzFail2bansBans(f *testing.F) {
	f.Add(banned)
	options := withJail(f)
	f.Fuzz(func(t *testing.T, content string) {
		b, err := options.readFail2ban(content)
		for i := 0; err == nil && i < len(b.Elements); i++ {
			if !b.Elements[i].Net.IsValid() {
				t.Errorf("got %+v", b.Elements[i])
			}
		}
	})
}
