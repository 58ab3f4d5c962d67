package bench_test

import (
	"fmt"
	"testing"

	"autoban/tests/rig"
)

// BenchmarkBlocklistd measures reports on an accepted TCP connection, which take the most checking.
func BenchmarkBlocklistd(b *testing.B) {
	s := rig.NewBlocklistdService(rig.NewNode(b), "* * * * * * 1h", "", rig.BlocklistdPeer4)
	s.Daemon()
	fd, _ := s.Accept(s.Listen("tcp", ":22"), rig.BlocklistdPeer4)
	const reports = 20000
	for b.Loop() {
		for range reports {
			s.Report(fd, rig.BlocklistdFail)
		}
		s.Settle()
	}
	b.ReportMetric(float64(b.N*reports)/b.Elapsed().Seconds(), "reports/s")
	rig.Contains(b, s.Autoban("dump"), fmt.Sprintf("\t%d/*", b.N*reports))
}
