package commands_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestImportOfPyruse(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4)
	rig.UserFirewall(n, "flags timeout;")
	n.Configure("[asmanager]\nenabled = no\n[autoban]\nwhitelist = 192.0.2.1\n[policy.ssh]\nset4 = inet filter banned4\n[policy.mail]\nipset4 = mail_ban")
	now := time.Now().Unix()
	file := n.WriteFile("bans.json", fmt.Sprintf(`[
		{"IP": "203.0.113.5", "nfSet": "inet filter banned4", "timestamp": %[1]d.5},
		{"IP": "203.0.113.6", "nfSet": "mail_ban", "timestamp": 0},
		{"IP": "203.0.113.6", "nfSet": "mail_ban", "timestamp": %[1]d},
		{"IP": "2001:db8:bad:1::5", "nfSet": "ip6 Inet6 other", "timestamp": %[1]d},
		{"IP": "203.0.113.7", "nfSet": "mail_ban", "timestamp": %[2]d.0},
		{"IP": "192.0.2.1", "nfSet": "mail_ban", "timestamp": 0},
		{"IP": "host.example\u001b", "nfSet": "mail_ban", "timestamp": 0},
		{"IP": "203.0.113.8", "nfSet": "mail_ban"}]`, now+3600, now-10))
	out := n.Autoban("import", file)
	rig.Contains(t, out, "skipped 203.0.113.7: the ban has ended", "skipped 192.0.2.1: it is whitelisted", "is not an address",
		"skipped entry 8", "named twice", "took 1 into jail\ntook 1 into jail_mail\ntook 1 into jail_ssh\n3 taken, 5 skipped\n")
	rig.Lacks(t, out, "\x1b")
	n.Holds("jail", "2001:db8:bad:1::")
	rig.Equal(t, n.Await("jail_mail", rig.Other4).Timeout, 0)
	if left := n.Await("jail_ssh", rig.Villain4).Expires; left < 55*time.Minute || left > time.Hour {
		t.Errorf("%v are left of an hour", left)
	}
	rig.Contains(t, n.Autoban("import", file), "it is in jail_ssh already", "0 taken, 8 skipped")
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4)
	rig.Dropped(clients, rig.Villain4)
}

func TestImportOfAutoBanState(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Autoban("add", "jail", "=", rig.Other4, "--for", "1d")
	file := n.WriteFile("old.nft", `table ip autoban {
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
	report := rig.Decode[struct {
		Format  string
		Taken   map[string]int
		Skipped []struct{ Entry, Why string }
	}](t, n.Autoban("import", "--json", file))
	rig.Equal(t, fmt.Sprint(report), "{state map[blacklist:2 jail:1 watch:1] [{203.0.113.6 it is in jail already}]}")
	rig.Equal(t, n.Await("jail", rig.Villain4).Timeout, 2*time.Hour)
	rig.Equal(t, n.Await("jail", rig.Other4).Timeout, 24*time.Hour)
	rig.Equal(t, n.Await("watch", "203.0.113.7").Comment, "4")
	n.Holds("blacklist", "203.0.113.24", "203.0.113.77")
}

func TestImportOfLists(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	file := n.WriteFile("list.txt", "\uFEFF# banned\r\n203.0.113.5\r\n\r\n192.0.2.0/24 ; a scanner\r\n203.0.113.300\r\n2001:db8:bad:1::5")
	n.Env = []string{"SSH_CONNECTION=192.0.2.7 50000 198.51.100.1 22"}
	n.Refuses(1, []string{"import", file}, "your SSH login comes from 192.0.2.7")
	for content, want := range map[string]string{
		`[{"IP": "203.0.113.5", "timestamp": 0}, {"IP`: "not a whole ban file",
		"table ip autoban {\nset jail {":               "cut short",
		"table ip filter {\n}":                         "no table named autoban",
		"Dear admin,\n":                                "no list with an address",
	} {
		n.Refuses(1, []string{"import", n.WriteFile("bad", content)}, want)
	}
	n.Refuses(2, []string{"import", "--policy", "nope", file}, "there is no policy")
	n.Holds("blacklist")
	n.Holds("jail")

	rig.Contains(t, n.Autoban("import", "--policy", "default", "--for", "3h", file), "skipped line 4: jail holds single sources", "2 taken, 2 skipped")
	rig.Equal(t, n.Await("jail", rig.Villain4).Timeout, 3*time.Hour)
	rig.Contains(t, n.Autoban("import", "--force", file), `skipped line 5: "203.0.113.300" is not an address`, "took 3 into blacklist")
	n = rig.RebootOf(n)
	n.Autoban("restore")
	n.Holds("blacklist", rig.Villain4, "192.0.2.0/24", rig.Villain6)
}

func TestImportCallsAHeaderAHeader(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[autoban]")
	file := n.Path("list.csv")
	rig.Check(t, os.WriteFile(file, []byte("ip,gateway\n203.0.113.5,198.51.100.9\n"), 0o600))
	rig.Contains(t, n.Autoban("import", file), "skipped line 1: it is taken for a header", "took 1 into blacklist")
}
