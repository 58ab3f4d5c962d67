package compat_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"slices"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func isGoLine(line string) bool { return strings.HasPrefix(line, "go ") }

func TestTheGoAPIIsPinned(t *testing.T) {
	t.Parallel()
	api := describePackages(libraries(t)...)
	pinned := slices.DeleteFunc(pinnedLines(t), func(line string) bool { return !isGoLine(line) })
	for _, line := range api.lost(pinned) {
		t.Errorf("users rely on this, and it is gone or has changed: %s", line)
	}
	api.lines.assertAllPinned(t, pinned)
}

func describeSource(t *testing.T, source string) *goAPI {
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, "", "package p; "+source, 0)
	rig.Check(t, err)
	pkg, err := new(types.Config).Check("autoban/p", positions, []*ast.File{file}, nil)
	rig.Check(t, err)
	return describePackages(pkg)
}

func TestThePinTellsWhatBreaksACaller(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		before, after string
		breaks        bool
	}{
		{"func F(int) {}", "func F(int64) {}", true},
		{"func F(int) {}", "func F(int, ...int) {}", true},
		{"func F([]int) {}", "func F(...int) {}", true},
		{"func F() {}", "func F() (err error) { return }", true},
		{"func F(chan int) {}", "func F(<-chan int) {}", true},
		{"func F[T any](T) {}", "func F[T comparable](T) {}", true},
		{"const C = 1", "const C = 2", true},
		{"var V int", "var V string", true},
		{"type T int", "type T string", true},
		{"type T struct{ A int }", "type T struct{ A uint }", true},
		{"type T struct{ A int }", "type T struct{}", true},
		{"type T struct{ A int }", "type T struct{ A int; b []int }", true},
		{"type T struct{ A int }", "type T struct{ u }; type u struct{ A int }", true},
		{"type T struct{ *u }; type u struct{ A int }", "type T struct{ *u }; type u struct{ A bool }", true},
		{"type T int; func (T) M() {}", "type T int; func (*T) M() {}", true},
		{"type T int; func (*T) M() {}", "type T int; func (*T) M(int) {}", true},
		{"type I interface{ M() }", "type I interface{ M(); N() }", true},
		{"type I interface{ M() }", "type I interface{ M(int) }", true},
		{"var V u; type u struct{ A int }", "var V u; type u struct{ A bool }", true},

		{"func F(a func(b int)) {}", "func F(c func(d int)) {}", false},
		{"func F(byte, interface{}) {}", "func F(uint8, any) {}", false},
		{"func F[T any](T) {}", "func F[U any](U) {}", false},
		{"type T struct{ A int }", "type T struct{ B, A, c int }; func (T) M() {}", false},
		{"type T int; func (*T) M() {}", "type T int; func (T) M() {}", false},
		{"type T struct{ u }; type u struct{ A int }", "type T struct{ A int }", false},
		{"type I interface{ m() }", "type I interface{ m(); N() }", false},
	} {
		pinned := slices.Collect(maps.Keys(describeSource(t, c.before).lines))
		if lost := describeSource(t, c.after).lost(pinned); (len(lost) > 0) != c.breaks {
			t.Errorf("from %q to %q: lost %q, want a loss: %t", c.before, c.after, lost, c.breaks)
		}
	}
}
