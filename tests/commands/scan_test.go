package commands_test

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

const sshdRecording = "watchers/filter/testdata/sshd/auth-iso-time.log"

type scanReport struct {
	Lines   int
	Sources []struct {
		Addr, Verdict string
		Failures      int
	}
	Matches []struct{ Addr, Kind, Text string }
}

// verdicts gives each source's failures and verdict, with 198.51.100 left off.
func (r scanReport) verdicts() map[string]string {
	all := map[string]string{}
	for _, s := range r.Sources {
		all[strings.TrimPrefix(s.Addr, "198.51.100")] = fmt.Sprint(s.Failures, " ", s.Verdict)
	}
	return all
}

func TestScanReplaysAMIRecordings(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for name, want := range map[string]map[string]string{
		"pjsip": {
			".11": "12 jail", ".12": "3 watch", ".13": "12 jail", ".15": "11 jail", ".16": "10 jail", "2001:db8:bad:1::/64": "12 jail",
			".17": "4 watch", ".18": "4 watch", ".19": "11 jail", ".20": "11 jail", ".26": "11 jail",
			".21": "2 watch", ".22": "3 watch", ".23": "2 watch", ".24": "2 watch",
		},
		"chan_sip": {
			".11": "12 jail", ".12": "3 watch", ".15": "11 jail", ".16": "10 jail", "2001:db8:bad:1::/64": "12 jail",
			".17": "4 watch", ".18": "4 watch", ".21": "2 watch", ".23": "2 watch", ".24": "2 watch",
		},
	} {
		file := "watchers/ami/testdata/" + name + ".ami"
		report := rig.Decode[scanReport](t, n.Autoban("scan", "--filter", "ami", "--json", file))
		if diff := cmp.Diff(want, report.verdicts()); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
		recording, err := os.ReadFile(file)
		rig.Check(t, err)
		rig.Equal(t, report.Lines, strings.Count(string(recording), "\n"))
	}
	rig.Equal(t, n.Must("nft", "list", "ruleset"), "")
}

func TestScanShowsVerdictsAndLines(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Env = []string{"TZ=UTC"}
	n.Configure("[policy.ssh]\nmaxcount = 5\nthen = again\n[policy.again]\nmaxcount = 1\njailtime = 7d")
	rig.Contains(t, n.Autoban("scan", "--filter", "sshd", "--policy", "ssh", "--lines", sshdRecording),
		`auth-iso-time.log:21: failure 198.51.100.31 count=4 reason=password account="root" | 2026-12-21T12:08:44`,
		"source               failures  logins  first                last                 verdict\n"+
			"198.51.100.31        5         0       2026-12-21 12:08:31  2026-12-21 12:08:44  jail 20m, 7d in again\n",
		"71 lines, 14 failures, 3 logins; 1 of 7 sources jailed\n")

	log := n.WriteFile("app.log", "bad \x1b[2J from 198.51.100.7\nrefused 198.51.100.8\nrefused nagios 198.51.100.9\n")
	args := []string{"scan", "--match", "bad .{1,9} from <ADDR>", "--contains", "refused", "--ignore", "nagios", "--lines", log}
	r := n.Try(args...)
	rig.Contains(t, r.Stdout, `| bad \x1b[2J from 198.51.100.7`, "0 of 2 sources")
	rig.Contains(t, r.Stderr, "no time was found in 2 counted lines")
	report := rig.Decode[scanReport](t, n.Autoban(append(args, "--json")...))
	rig.Equal(t, fmt.Sprint(report.Matches), `[{198.51.100.7 failure bad \x1b[2J from 198.51.100.7} {198.51.100.8 failure refused 198.51.100.8}]`)
	rig.Contains(t, n.Autoban("scan", "--filter", "exim", "--json", log), `"sources": []`)
}

func TestScanAndCheckSayWhyNothingIsRecognised(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	log := n.WriteFile("ssh.log", strings.Repeat("ssh-1 | Failed password for a from 198.51.100.7 port 4 ssh2\n", 30))
	rig.Contains(t, n.Try("scan", "--filter", "sshd", log).Stderr, "recognises none of the 30 lines", `follow "ssh-1 | "`)
	rig.Contains(t, n.Try("scan", "--filter", "exim", sshdRecording).Stderr, "the filter sshd recognises")
	quiet := n.WriteFile("quiet.log", strings.Repeat("Mar  2 12:08:27 host1 sshd[1]: Starting session\n", 30))
	rig.Equal(t, n.Try("scan", "--filter", "sshd", quiet, sshdRecording).Stderr, "")
	n.Configure("[log.ssh]\nfilter = sshd\nfile = " + log)
	n.Refuses(1, []string{"check"}, "recognises none of the last 30 lines", `follow "ssh-1 | "`)
}

func TestScanRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Refuses(2, []string{"scan", "--filter", "sshd"}, "name a file")
	n.Refuses(2, []string{"scan", "--filter", "sshd", "-", "-"}, "only once")
	n.Refuses(2, []string{"scan", sshdRecording}, "give a filter")
	n.Refuses(2, []string{"scan", "--filter", "ssh", sshdRecording}, `unknown filter "ssh"`)
	n.Refuses(2, []string{"scan", "--match", "from <HOST>", sshdRecording}, "write <ADDR>")
	n.Refuses(2, []string{"scan", "--filter", "ami", "--ignore", "a", sshdRecording}, "patterns are for lines")
	n.Refuses(2, []string{"scan", "--filter", "sshd", "--policy", "mail", sshdRecording}, `no policy "mail"`)
	n.Refuses(1, []string{"scan", "--filter", "sshd", sshdRecording, "missing.log"}, "missing.log: no such file")
	n.Refuses(1, []string{"scan", "--filter", "sshd", n.Dir}, "is a directory")
}

func TestScanNeedsNoPrivilege(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.Check(t, os.Chmod(n.Path("autoban.conf"), 0))
	recording, err := os.Open(sshdRecording)
	rig.Check(t, err)
	defer recording.Close()
	cmd := n.Command("scan", "--filter", "sshd:aggressive", "--json", "-")
	cmd.Stdin = recording
	// In a user namespace that maps nobody, it has no capability over anything.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER}
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	rig.Check(t, err)
	rig.Contains(t, stderr.String(), "permission denied; judging by the defaults")
	rig.Equal(t, rig.Decode[scanReport](t, string(out)).verdicts()[".37"], "1 watch")
}

func TestScanShowsProgressOnATerminal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	rig.Check(t, err)
	defer screen.Close()
	rig.Check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	rig.Check(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	rig.Check(t, err)

	cmd := n.Command("scan", "--filter", "sshd", "-")
	cmd.Stdout, cmd.Stderr = terminal, terminal
	input, err := cmd.StdinPipe()
	rig.Check(t, err)
	defer input.Close()
	rig.Check(t, cmd.Start())
	rig.Check(t, terminal.Close())
	var shown rig.Output
	go func() { _, _ = io.Copy(&shown, screen) }() // It ends when the terminal has closed.

	_, err = io.WriteString(input, strings.Repeat("sshd: "+strings.Repeat("x", 993)+"\n", 2000))
	rig.Check(t, err)
	rig.Eventually(t, "progress is shown", func() bool { return strings.Contains(shown.String(), "scanned 2 MB") })
	rig.Check(t, input.Close())
	rig.Check(t, cmd.Wait())
	rig.Eventually(t, "the result replaces it", func() bool { return strings.Contains(shown.String(), "\r\x1b[K2000 lines") })
}
