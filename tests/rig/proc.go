package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// ProcFigure reads a line of /proc/PID/status.
func ProcFigure(t testing.TB, path, name string) int {
	status, err := os.ReadFile(path)
	Check(t, err)
	_, rest, _ := strings.Cut(string(status), "\n"+name+":")
	value, err := strconv.Atoi(strings.Fields(rest)[0])
	Check(t, err)
	return value
}

// Megabytes reads VmRSS or VmHWM.
func Megabytes(t testing.TB, p *Process, name string) float64 {
	return float64(ProcFigure(t, fmt.Sprintf("/proc/%d/status", p.PID()), name)) / 1024
}

// StatusFigure sums a figure over files like /proc/PID/status.
func StatusFigure(t testing.TB, glob, name string) (sum int) {
	paths, _ := filepath.Glob(glob)
	for _, path := range paths {
		status, _ := os.ReadFile(path) // A thread may have ended.
		if _, rest, ok := strings.Cut(string(status), "\n"+name+":"); ok {
			figure, err := strconv.Atoi(strings.Fields(rest)[0])
			Check(t, err)
			sum += figure
		}
	}
	if sum == 0 {
		t.Fatalf("no %s in %s", name, glob)
	}
	return sum
}
