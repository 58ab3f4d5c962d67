package health

import (
	"net"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// These go by the text, since an error that may hold a secret is passed on only as that.
var (
	noRoute    = regexp.MustCompile(`network is unreachable|cannot assign requested address`)
	noResolver = regexp.MustCompile(`\blookup \S+( on \S+)?: `)
)

// lacksNetwork reports whether a fault is one that every host has until its network is up.
func lacksNetwork(fault error) bool {
	text := fault.Error()
	if noRoute.MatchString(text) {
		return true
	}
	return noResolver.MatchString(text) && !strings.Contains(text, "no such host") && (justBooted() || !hasAddress())
}

// justBooted covers a resolver that comes after the addresses.
func justBooted() bool {
	var info unix.Sysinfo_t
	return unix.Sysinfo(&info) == nil && time.Duration(info.Uptime)*time.Second < 2*bootTime
}

func hasAddress() bool {
	addrs, _ := net.InterfaceAddrs() // None that can be read is as good as none.
	return slices.ContainsFunc(addrs, func(addr net.Addr) bool {
		network, ok := addr.(*net.IPNet)
		return ok && network.IP.IsGlobalUnicast()
	})
}
