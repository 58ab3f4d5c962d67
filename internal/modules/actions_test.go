package modules

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestBadActionsAreRefused(t *testing.T) {
	for content, want := range map[string]string{
		"[autoban]\nset4 = banned":                                          "write family, table and set",
		"[autoban]\nset6 = ip6 autoban jail":                                "autoban's own table",
		"[autoban]\nipset4 = two words":                                     "not the name of an ipset",
		"[autoban]\nunban_command = true":                                   "needs a ban_command",
		"[autoban]\nban_command = echo s3cret {ip}":                         "no field {ip}",
		"[autoban]\nban_command = echo s3cret > file":                       "no shell",
		"[autoban]\nban_command = /bin/{addr}":                              "name of the program",
		"[autoban]\nban_command = sh -c 'echo {account}'":                   "the shell would run it",
		"[autoban]\nlog = {addr":                                            "belongs to no field",
		"[autoban]\nloglevel = loud":                                        "is not a level",
		"[autoban]\nmailto = -oQ/tmp":                                       "not a mail address",
		"[autoban]\nmailto = a@b@c":                                         "not a mail address",
		"[autoban]\nwebhook = example.org/s3cret":                           "starts with https://",
		"[autoban]\nwebhook_format = irc":                                   "is none of json, slack",
		"[autoban]\nwebhook = http://x/s3cret\nwebhook_format = telegram":   "set webhook_chat",
		"[autoban]\nwebhook = http://x/s3cret\nwebhook_chat = 1":            "needs webhook_format = telegram",
		"[mail]\nserver = smtp://me:s3cret@example.org":                     "write a host",
		"[mail]\nserver = example.org\npassword = s3cret":                   "both a username and a password",
		"[mail]\nserver = x.org\ntls = no\nusername = a\npassword = s3cret": "in the clear",
		"[local]\nlimit = 3":                                                "name sshd's log",
	} {
		_, err := Parse("autoban.conf", content, nil)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q gives %v, want %q", content, err, want)
		}
	}
}

func TestBlocksOfOnePortStayWithOurOwnRule(t *testing.T) {
	conf := filepath.Join(t.TempDir(), "blocklistd.conf")
	if err := os.WriteFile(conf, []byte("22 stream tcp * * 3 1h\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Parse("autoban.conf", "[autoban]\nipset4 = banned\ndrop = no\nmailto = root\n[blocklistd]\nconf = "+conf, nil)
	if err != nil {
		t.Fatal(err)
	}
	if p := c.Actions(c.Policies[1]); !p.Drops() || len(p.Targets()) > 0 || len(p.MailTo) != 1 {
		t.Errorf("%+v", p)
	}
}

func TestActionsAreInherited(t *testing.T) {
	c, err := Parse("autoban.conf", `[autoban]
ban_command = ban {addr}
unban_command = unban {addr}
mailto = root
webhook = https://example.org/hook
[policy.same]
[policy.own]
ban_command = other {addr}
[policy.none]
ban_command =
mailto =
webhook =
[policy.counts]
ban_command =
drop = no`, nil)
	if err != nil {
		t.Fatal(err)
	}
	base, same, own, none, counts := c.Actions(c.Policies[0]), c.Actions(c.Policies[1]), c.Actions(c.Policies[2]), c.Actions(c.Policies[3]), c.Actions(c.Policies[4])
	if same.Targets()[0] != base.Targets()[0] || same.Drops() || same.Webhook == nil || len(same.MailTo) != 1 {
		t.Errorf("same: %+v", same)
	}
	if own.Targets()[0].Unban != "" {
		t.Errorf("own: %+v", own)
	}
	if len(none.Targets()) > 0 || !none.Drops() || none.Webhook != nil || len(none.MailTo) > 0 {
		t.Errorf("none: %+v", none)
	}
	if counts.Drops() {
		t.Errorf("counts: %+v", counts)
	}
}
