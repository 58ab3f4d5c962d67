package rig

import (
	"os"
	"testing"
)

// FileText returns the text of a file that must exist.
func FileText(t testing.TB, path string) string {
	content, err := os.ReadFile(path)
	Check(t, err)
	return string(content)
}
