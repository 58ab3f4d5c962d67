package tests

import (
	"fmt"
	"os"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestImportOfPyruse(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4)
	userFirewall(n, "flags timeout;")
	n.configure("[asmanager]\nenabled = no\n[autoban]\nwhitelist = 192.0.2.1\n[policy.ssh]\nset4 = inet filter banned4\n[policy.mail]\nipset4 = mail_ban")
	now := time.Now().Unix()
	file := n.write("bans.json", fmt.Sprintf(`[
		{"IP": "203.0.113.5", "nfSet": "inet filter banned4", "timestamp": %[1]d.5},
		{"IP": "203.0.113.6", "nfSet": "mail_ban", "timestamp": 0},
		{"IP": "203.0.113.6", "nfSet": "mail_ban", "timestamp": %[1]d},
		{"IP": "2001:db8:bad:1::5", "nfSet": "ip6 Inet6 other", "timestamp": %[1]d},
		{"IP": "203.0.113.7", "nfSet": "mail_ban", "timestamp": %[2]d.0},
		{"IP": "192.0.2.1", "nfSet": "mail_ban", "timestamp": 0},
		{"IP": "host.example\u001b", "nfSet": "mail_ban", "timestamp": 0},
		{"IP": "203.0.113.8", "nfSet": "mail_ban"}]`, now+3600, now-10))
	out := n.autoban("import", file)
	contains(t, out, "skipped 203.0.113.7: the ban has ended", "skipped 192.0.2.1: it is whitelisted", "is not an address",
		"skipped entry 8", "named twice", "took 1 into jail\ntook 1 into jail_mail\ntook 1 into jail_ssh\n3 taken, 5 skipped\n")
	lacks(t, out, "\x1b")
	n.holds("jail", "2001:db8:bad:1::")
	equal(t, n.await("jail_mail", other4).Timeout, 0)
	if left := n.await("jail_ssh", villain4).Expires; left < 55*time.Minute || left > time.Hour {
		t.Errorf("%v are left of an hour", left)
	}
	contains(t, n.autoban("import", file), "it is in jail_ssh already", "0 taken, 8 skipped")
	awaitMembers(n, userSet, villain4)
	dropped(clients, villain4)
}

func TestImportOfAutoBanState(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.autoban("add", "jail", "=", other4, "--for", "1d")
	file := n.write("old.nft", `table ip autoban {
	set watch {
		type ipv4_addr
		flags timeout
		elements = { 203.0.113.7 timeout 20m4s }
	}
	set jail {
		type ipv4_addr
		flags timeout
		elements = { 203.0.113.5 timeout 2h, 203.0.113.6 timeout 20m }
	}
	set blacklist {
		type ipv4_addr
		elements = { 203.0.113.24,
			     203.0.113.77 }
	}
}
`)
	report := decode[struct {
		Format  string
		Taken   map[string]int
		Skipped []struct{ Entry, Why string }
	}](t, n.autoban("import", "--json", file))
	equal(t, fmt.Sprint(report), "{state map[blacklist:2 jail:1 watch:1] [{203.0.113.6 it is in jail already}]}")
	equal(t, n.await("jail", villain4).Timeout, 2*time.Hour)
	equal(t, n.await("jail", other4).Timeout, 24*time.Hour)
	equal(t, n.await("watch", "203.0.113.7").Comment, "4")
	n.holds("blacklist", "203.0.113.24", "203.0.113.77")
}

func TestImportOfLists(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	file := n.write("list.txt", "\uFEFF# banned\r\n203.0.113.5\r\n\r\n192.0.2.0/24 ; a scanner\r\n203.0.113.300\r\n2001:db8:bad:1::5")
	n.env = []string{"SSH_CONNECTION=192.0.2.7 50000 198.51.100.1 22"}
	n.refuses(1, []string{"import", file}, "your SSH login comes from 192.0.2.7")
	for content, want := range map[string]string{
		`[{"IP": "203.0.113.5", "timestamp": 0}, {"IP`: "not a whole ban file",
		"table ip autoban {\nset jail {":               "cut short",
		"table ip filter {\n}":                         "no table named autoban",
		"Dear admin,\n":                                "no list with an address",
	} {
		n.refuses(1, []string{"import", n.write("bad", content)}, want)
	}
	n.refuses(2, []string{"import", "--policy", "nope", file}, "there is no policy")
	n.holds("blacklist")
	n.holds("jail")

	contains(t, n.autoban("import", "--policy", "default", "--for", "3h", file), "skipped line 4: jail holds single sources", "2 taken, 2 skipped")
	equal(t, n.await("jail", villain4).Timeout, 3*time.Hour)
	contains(t, n.autoban("import", "--force", file), `skipped line 5: "203.0.113.300" is not an address`, "took 3 into blacklist")
	n = rebootOf(n)
	n.autoban("restore")
	n.holds("blacklist", villain4, "192.0.2.0/24", villain6)
}

func TestImportCallsAHeaderAHeader(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[autoban]")
	file := n.path("list.csv")
	rig.Check(t, os.WriteFile(file, []byte("ip,gateway\n203.0.113.5,198.51.100.9\n"), 0o600))
	contains(t, n.autoban("import", file), "skipped line 1: it is taken for a header", "took 1 into blacklist")
}
