// Demo shows autoban at work in private namespaces: demo BINARY ATTACK FRAUD. Those are recordings of the AMI.
package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const pbx, phone, attacker = "198.51.100.1", "198.51.100.10", "198.51.100.11"

// A stage gives the test rig what it needs of a test.
type stage struct {
	testing.TB
	cleanups []func()
}

func (*stage) Helper()                             {}
func (*stage) Failed() bool                        { return false }
func (s *stage) Cleanup(f func())                  { s.cleanups = append(s.cleanups, f) }
func (s *stage) Fatalf(format string, args ...any) { s.Fatal(fmt.Sprintf(format, args...)) }

func (s *stage) Fatal(args ...any) {
	fmt.Fprintln(os.Stderr, args...)
	s.clear()
	os.Exit(1)
}

func (s *stage) clear() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}

func main() {
	rig.Isolate()
	s := new(stage)
	defer s.clear()
	if len(os.Args) != 4 {
		s.Fatal("usage: demo BINARY ATTACK FRAUD")
	}
	recording, err := os.ReadFile(os.Args[2])
	rig.Check(s, err)
	dir, err := os.MkdirTemp("", "autoban-demo")
	rig.Check(s, err)
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	rig.Check(s, os.WriteFile(filepath.Join(dir, "autoban.conf"), []byte("[asmanager]\nserver = 127.0.0.1\nusername = autoban\n"), 0o600))
	play(s, string(recording), func(args ...string) *exec.Cmd {
		cmd := exec.Command(os.Args[1], args...)
		cmd.Env = []string{"AUTOBAN_CONFIG=" + filepath.Join(dir, "autoban.conf"), "DOCKER_NFT_DIR=" + dir}
		return cmd
	})
	playFraud(s, os.Args[1], os.Args[3])
}

func play(s *stage, recording string, autoban func(...string) *exec.Cmd) {
	server, clients := rig.NewHost(s), rig.NewHost(s)
	rig.Connect(server, []string{pbx}, clients, []string{phone, attacker})
	server.Echo(pbx, 5060)
	manager := server.Listen("tcp", "127.0.0.1:5038")
	daemon := server.Start(autoban("run"))
	conn, err := manager.Accept()
	rig.Check(s, err)

	fmt.Printf("autoban guards a PBX at %s. All hosts are private network namespaces.\n\n", pbx)
	for _, client := range []string{phone, attacker} {
		clients.AssertReaches("udp", client, pbx, 5060)
		fmt.Printf("  packets from %s get through\n", client)
	}

	fmt.Print("\nNow autoban hears a recording of a real Asterisk under attack.\n\n")
	_, err = io.WriteString(conn, recording)
	rig.Check(s, err)
	daemon.AwaitLog("addr=198.51.100.26") // The last offender: a prober's requests wait for a login first.
	for line := range strings.Lines(daemon.Stderr.String()) {
		_, message, _ := strings.Cut(line, "msg=")
		fmt.Print("  ", message)
	}

	clients.AssertReaches("udp", phone, pbx, 5060)
	clients.AssertDropped("udp", attacker, pbx, 5060)
	fmt.Printf("\n  packets from %s get through\n  packets from %s are dropped\n", phone, attacker)
	for _, command := range [][]string{{"show"}, {"why", attacker}} {
		r := server.Run(autoban(command...))
		fmt.Printf("\n$ autoban %s\n%s", strings.Join(command, " "), r.Stdout)
		if r.Code != 0 {
			s.Fatal(r.Stderr)
		}
	}
}
