package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"autoban/tests/rig"
)

// playFraud shows the default action, since a recording has no call that could be ended.
func playFraud(s *stage, binary, recording string) {
	dir, err := os.MkdirTemp("", "autoban-demo")
	rig.Check(s, err)
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	binary, err = filepath.Abs(binary)
	rig.Check(s, err)
	n := &rig.Node{Host: rig.NewHost(s), T: s, Dir: dir, Binary: binary}
	manager := rig.NewPBX(n)
	n.Configure(manager.Section(), "[calls]\ncountry = GB")
	daemon := n.Start(n.Command("run"))

	fmt.Print("\nNow a thief has a password, so no login fails. With [calls], autoban hears a recording of the calls.\n\n")
	manager.SendCalls(rig.FileText(s, recording))
	daemon.AwaitLog("possible toll fraud")
	var history string
	rig.Eventually(s, "the alert is on record", func() bool {
		history = n.Autoban("history")
		return strings.Contains(history, "alert")
	})
	fmt.Printf("$ autoban history\n%s", history)
	fmt.Print("\nThat alert goes out at once by mail or chat. With action = stop, the account's costly calls would be ended too.\n")
}
