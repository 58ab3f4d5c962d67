package rig

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A Node is a host with autoban on it, and a directory for its files.
type Node struct {
	*Host
	T      testing.TB
	Dir    string
	Binary string
	Env    []string // added to that of each command
}

// NewNode makes a node whose configuration names no source.
func NewNode(t testing.TB) *Node {
	t.Helper()
	n := &Node{Host: NewHost(t), T: t, Dir: t.TempDir(), Binary: PlainBinary(t)}
	if _, benchmark := t.(*testing.B); !benchmark {
		n.Binary = RaceBinary(t)
	}
	n.Configure("[asmanager]\nenabled = no\n")
	return n
}

// Path returns the full path of a file in the node's directory.
func (n *Node) Path(name string) string { return filepath.Join(n.Dir, name) }

// StateFile returns the path of the node's state file.
func (n *Node) StateFile() string { return n.Path("state/autoban.nft") }

// WriteFile writes a file in the node's directory, and returns its path.
func (n *Node) WriteFile(name, content string) string {
	n.T.Helper()
	Check(n.T, os.MkdirAll(filepath.Dir(n.Path(name)), 0o755))
	Check(n.T, os.WriteFile(n.Path(name), []byte(content), 0o644))
	return n.Path(name)
}

// Configure replaces the configuration. Relative paths in it are in the node's directory.
func (n *Node) Configure(sections ...string) {
	n.WriteFile("autoban.conf", strings.Join(sections, "\n"))
}

// RebootOf returns a new host that has the files of a node, and nothing of its kernel's state.
func RebootOf(n *Node) *Node {
	next := *n
	next.Host = NewHost(n.T)
	return &next
}

// NoSource is a configuration without the default AMI source.
const NoSource = "[asmanager]\nenabled = no\n"
