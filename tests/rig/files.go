package rig

import (
	"os"
	"testing"
)

func FileText(t testing.TB, path string) string {
	content, err := os.ReadFile(path)
	Check(t, err)
	return string(content)
}
