package portname

import (
	"net"
	"testing"
)

func TestTheUsualPortsAreThoseOfTheSystem(t *testing.T) {
	compared := 0
	for name, ours := range usual {
		for _, protocol := range []string{"tcp", "udp"} {
			theirs, err := net.LookupPort(protocol, name)
			if err != nil {
				continue
			}
			compared++
			if theirs != int(ours) {
				t.Errorf("%s/%s: got %d, want %d", protocol, name, ours, theirs)
			}
		}
	}
	if compared == 0 {
		t.Error("the system knows no port")
	}
}
