package rig

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// UpdatesTimeouts reports whether adding an element again sets its timeout, as it does from Linux 6.12 on.
func UpdatesTimeouts() bool {
	var system unix.Utsname
	var major, minor int
	_ = unix.Uname(&system)
	_, _ = fmt.Sscanf(string(system.Release[:]), "%d.%d", &major, &minor)
	return major > 6 || major == 6 && minor >= 12
}

// DumpRules returns the ruleset as nft lists it.
func (n *Node) DumpRules() string { return n.Must("nft", "list", "ruleset") }

// LoadRules has nft run a script.
func (n *Node) LoadRules(script string) { n.MustInput(script, "nft", "-f", "-") }

// AwaitRepair returns once the tables are whole, since a command asks the daemon to see to that, or does so itself.
func (n *Node) AwaitRepair() { n.RunLine("list watch") }

// SavedState returns the text of the state file.
func (n *Node) SavedState() string {
	content, _ := os.ReadFile(n.StateFile()) // A missing file holds nothing.
	return string(content)
}

// AwaitSaved waits until the state file has a text.
func (n *Node) AwaitSaved(text string) {
	n.T.Helper()
	Eventually(n.T, "the state file has "+text, func() bool { return strings.Contains(n.SavedState(), text) })
}

// Redate makes the state file look as if it had been saved some time ago.
func (n *Node) Redate(ago time.Duration) {
	stamp := "saved " + time.Now().Add(-ago).UTC().Format(time.RFC3339)
	n.WriteFile("state/autoban.nft", regexp.MustCompile(`saved \S+`).ReplaceAllString(n.SavedState(), stamp))
}

// FlushRules deletes all tables, as the reload of a firewall does.
func (n *Node) FlushRules() { n.Must("nft", "flush", "ruleset") }
