package modules

import (
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"autoban/internal/core/judge"
	"autoban/internal/core/spared"
	"autoban/internal/daemon"
	"autoban/tests/rig"
)

// lasting returns what a reload compares of the tasks that it may keep.
func lasting(t *testing.T, dir, text string) map[string]daemon.Task {
	c, err := Parse(filepath.Join(dir, "autoban.conf"), text, nil)
	rig.Check(t, err)
	p := &process{Daemon: &daemon.Daemon{Log: slog.New(slog.DiscardHandler), Judge: &judge.Judge{Spared: new(spared.List)}}}
	tasks := map[string]daemon.Task{}
	for _, m := range c.modules {
		if _, asksTheKernel := m.(outputs); asksTheKernel {
			continue
		}
		planned, err := m.tasks(c, p)
		rig.Check(t, err)
		for _, task := range planned {
			task.Run = nil
			if task.Settings != nil {
				tasks[task.Name] = task
			}
		}
	}
	return tasks
}

func TestAnEditChangesTheSettingsOfJustTheTasksThatItBearsOn(t *testing.T) {
	const base = `[autoban]
mailto = root
webhook_file = hook
[mail]
server = mail.example.org
[asmanager]
secret_file = secret
[log.app]
file = app.log
filter = fail2ban:./app.conf
[journal.ssh]
filter = sshd
[blocklistd]
conf = rules
[feed.x]
url = https://example.org/list
key_file = key
[metrics]
`
	files := map[string]string{
		"hook": "https://example.org/a", "secret": "a", "key": "a",
		"app.conf": "[Definition]\nfailregex = ^a <HOST>$\n", "rules": "[local]\n22 * * * * 3 1h\n",
	}
	for _, c := range []struct {
		more, file, content string
		restarted           []string
	}{
		{more: "[autoban]\nmaxcount = 3"},
		{more: "[autoban]\nwatchtime = 1h", restarted: []string{"journal.ssh", "log.app"}},
		{more: "[autoban]\nalert_after = 1h", restarted: []string{"alerts"}},
		{more: "[policy.new]", restarted: []string{"mail 1", "webhook 1"}},
		{more: "[mail]\ntls = no", restarted: []string{"mail 1"}},
		{more: "[nftables]\nhook = input", restarted: []string{"feed.x"}},
		{file: "hook", content: "https://example.org/b", restarted: []string{"webhook 1"}},
		{file: "secret", content: "b", restarted: []string{"ami"}},
		{file: "key", content: "b", restarted: []string{"feed.x"}},
		{file: "app.conf", content: "[Definition]\nfailregex = ^b <HOST>$\n", restarted: []string{"log.app"}},
		{file: "app.conf", content: "# A remark.\n" + files["app.conf"]},
		{file: "rules", content: "[local]\n22 * * * * 4 1h\n", restarted: []string{"blocklistd"}},
	} {
		dir := t.TempDir()
		for name, content := range files {
			rig.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		}
		before := lasting(t, dir, base)
		if c.file != "" {
			rig.Check(t, os.WriteFile(filepath.Join(dir, c.file), []byte(c.content), 0o600))
		}
		after := lasting(t, dir, base+c.more)
		var restarted []string
		for _, name := range slices.Sorted(maps.Keys(before)) {
			if !reflect.DeepEqual(before[name], after[name]) {
				restarted = append(restarted, name)
			}
		}
		if !slices.Equal(restarted, c.restarted) {
			t.Errorf("%s%s restarts %q, want %q", c.more, c.content, restarted, c.restarted)
		}
	}
}
