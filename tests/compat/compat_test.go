package compat_test

import (
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/internal/modules"
	"autoban/tests/rig"
)

// firstRelease makes a node with the configuration and the state file of the first release.
func firstRelease(t *testing.T) (*rig.Node, *rig.PBX) {
	n := rig.NewNode(t)
	n.Configure(rig.FileText(t, "tests/testdata/release1/autoban.conf"))
	n.WriteFile("auth.log", "")
	n.WriteFile("state/autoban.nft", rig.FileText(t, "tests/testdata/release1/autoban.nft"))
	n.Redate(0)
	return n, rig.ServePBX(n, n.Listen("tcp", "127.0.0.1:5038"))
}

func TestWhatTheFirstReleaseStoredOpensWhole(t *testing.T) {
	t.Parallel()
	for _, live := range []bool{false, true} {
		n, p := firstRelease(t)
		if live {
			n.Must("nft", "-f", n.StateFile())
			rig.Check(t, os.Remove(n.StateFile()))
		}
		n.RunLine("check")
		n.Daemon()
		p.AwaitLogins(2)
		rig.Equal(t, n.RunLine("list all excuse asban"), rig.FileText(t, "tests/testdata/release1/list.txt"))
		rig.Equal(t, len(n.Members("excuse")), 1)
		rig.Contains(t, n.RunLine("why 2001:db8:bad:1::9"), "dropped by jail_recidive", "since 2026-12-21", "for ever")
		p.Fail("198.51.100.12", 1) // It has three failures,
		p.Fail("198.51.100.13", 1) // and this one is on parole.
		rig.Equal(t, n.Await("jail", "198.51.100.12").Timeout, time.Hour)
		rig.Equal(t, n.Await("jail", "198.51.100.13").Timeout, 5*time.Hour)
	}
}

// A surface is lines that each name one thing that users may rely on.
type surface map[string]bool

func (s surface) add(words ...string) { s[strings.Join(words, " ")] = true }

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)`)
	helpAliases = regexp.MustCompile(`Aliases:\n +(.*)`)
	metricLine  = regexp.MustCompile(`(?m)^(autoban_\w+)(?:\{(.*)\})?`)
	metricLabel = regexp.MustCompile(`(\w+)="`)
)

func (s surface) addCommand(n *rig.Node, command string) {
	help := n.RunLine(command + " --help")
	name := strings.TrimSpace("command autoban " + command)
	s.add(name)
	for _, m := range helpFlag.FindAllStringSubmatch(help, -1) {
		if m[2] != "--help" && (m[2] != "--config" || command == "") {
			s.add(name, strings.TrimSpace(m[2]+" "+m[1]))
		}
	}
	if m := helpAliases.FindStringSubmatch(help); m != nil {
		s.add(name, "aliases", m[1])
	}
	_, list, _ := strings.Cut(strings.Replace(help, "Everyday:", "Available Commands:", 1), "Available Commands:")
	for _, m := range helpCommand.FindAllStringSubmatch(list, -1) {
		s.addCommand(n, strings.TrimSpace(command+" "+m[1]))
	}
}

func (s surface) addJSON(path string, raw json.RawMessage) {
	var object map[string]json.RawMessage
	var list []json.RawMessage
	_, _ = json.Unmarshal(raw, &object), json.Unmarshal(raw, &list) // It is one of them, or neither.
	for key, value := range object {
		s.add("json", path+"."+key)
		s.addJSON(path+"."+key, value)
	}
	for _, value := range list {
		s.addJSON(path, value)
	}
}

func (s surface) addGoAPI(t *testing.T, root string) {
	rig.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") || strings.Contains(path, "/internal/") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
		if err != nil || !ast.FileExports(file) {
			return err
		}
		pkg := filepath.Dir(path)
		ast.Inspect(file, func(node ast.Node) bool {
			switch d := node.(type) {
			case *ast.FuncDecl:
				if d.Recv == nil {
					s.add("go", pkg, d.Name.Name)
				} else if receiver := strings.TrimPrefix(types.ExprString(d.Recv.List[0].Type), "*"); ast.IsExported(receiver) {
					s.add("go", pkg, receiver+"."+d.Name.Name)
				}
				return false
			case *ast.TypeSpec:
				s.add("go", pkg, d.Name.Name)
			case *ast.ValueSpec:
				for _, name := range d.Names {
					s.add("go", pkg, name.Name)
				}
			}
			return true
		})
		return nil
	}))
}

func TestTheSurfaceIsPinned(t *testing.T) {
	t.Parallel()
	n, p := firstRelease(t)
	n.Binary = rig.PlainBinary(t)
	s := surface{}
	s.addCommand(n, "")
	for section, keys := range modules.Keys() {
		for _, key := range keys {
			s.add("key", section, key)
		}
	}
	for _, root := range []string{"nftstate", "watchers", "asban"} {
		s.addGoAPI(t, root)
	}

	n.Daemon()
	p.Send(rig.Failure(rig.Attacker, "x\r\nLocalAddress: IPV4/UDP/0.0.0.0/1\r\nRemoteAddress: IPV4/UDP/0.0.0.1/1"))
	fed := rig.NewNode(t)
	fed.Configure(rig.NoSource, "[metrics]", "[feed.x]\nfile = "+fed.WriteFile("list", rig.Listed4+"\n"))
	feeder := fed.Daemon()
	fed.AwaitFeed(rig.Listed4, true)
	metrics := n.AwaitMetrics("autoban_skipped_total") + fed.AwaitMetrics("autoban_feed_fetched_timestamp_seconds", "autoban_feed_stale")
	s.addJSON("feed list ", json.RawMessage(fed.RunLine("feed list --json")))
	s.addJSON("why ", json.RawMessage(fed.RunLine("why --json "+rig.Listed4)))
	for _, m := range metricLine.FindAllStringSubmatch(metrics, -1) {
		s.add("metric", m[1]+metricLabel.ReplaceAllString(regexp.MustCompile(`[^"]*"(,|$)`).ReplaceAllString(m[2], ""), " $1"))
	}
	feeder.Kill()
	s.addJSON("status ", json.RawMessage(fed.Try("status", "--json").Stdout))
	fed.Configure(rig.NoSource, "[autoban]\ndryrun = yes")
	s.addJSON("status ", json.RawMessage(fed.Try("status", "--json").Stdout))
	n.RunLine("add asban = 203.0.113.0/24")
	for _, line := range []string{
		"ban 192.0.2.96", "unban 192.0.2.96", "reload", "show", "list", "why 198.51.100.11", "why 203.0.113.1", "why 127.0.0.1", "add 192.0.2.99", "del 192.0.2.99", "check", "version",
		"asban plan", "asban list", "dump -a", "import " + n.WriteFile("list", "192.0.2.98\nnonsense\n"),
		"scan --filter sshd --policy ssh --lines watchers/filter/testdata/sshd/auth-iso-time.log",
	} {
		s.addJSON(strings.Fields(line)[0]+" ", json.RawMessage(n.Try(strings.Fields(line+" --json")...).Stdout))
	}
	h, _ := rig.NewFleet(t)
	member := h.Join("edge1", "enforce = yes")
	member.Fail(rig.Attacker, 10)
	h.AwaitRecord(rig.Attacker, "edge1:jail", 10)
	member.Env = append(member.Env, "SSH_CLIENT=192.0.2.200 1 22") // The history names the login.
	member.RunLine("add --fleet 192.0.2.97 --note x")

	// These answers have some fields only once the daemons have done their part.
	pinned := strings.Split(strings.TrimSpace(rig.FileText(t, "tests/testdata/release1/surface.txt")+rig.FileText(t, "tests/testdata/release2/surface.txt")), "\n")
	missing := func(line string) bool { return !s[line] }
	for deadline := time.Now().Add(rig.Patience); slices.ContainsFunc(pinned, missing) && time.Now().Before(deadline); {
		s.addJSON("status ", json.RawMessage(n.Try("status", "--json").Stdout))
		for _, command := range []string{"history", "stats", "show --fleet"} {
			s.addJSON(command+" ", json.RawMessage(member.RunLine(command+" --json")))
		}
		s.addJSON("why --fleet ", json.RawMessage(member.RunLine("why --fleet --json "+rig.Attacker)))
	}

	for _, line := range pinned {
		if missing(line) {
			t.Errorf("users rely on this, and it is gone: %s", line)
		}
		delete(s, line)
	}
	if len(s) > 0 {
		t.Errorf("add these to testdata/release2/surface.txt, if they are to be kept for good:\n%s", strings.Join(slices.Sorted(maps.Keys(s)), "\n"))
	}
}
