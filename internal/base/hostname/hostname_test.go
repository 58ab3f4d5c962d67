package hostname

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
)

// A zone maps a name to its IPv4 address or its SRV target. A query for a name with "fail" gets no answer.
type zone map[string]string

func (z zone) record(name string) (string, error) {
	if record := z[name]; record != "" && record != "fail" {
		return record, nil
	}
	return "", &net.DNSError{Err: "server misbehaving", IsNotFound: z[name] == ""}
}

func (z zone) LookupNetIP(_ context.Context, network, host string) ([]netip.Addr, error) {
	record, err := z.record(host)
	if err != nil || network != "ip4" {
		return nil, err
	}
	return []netip.Addr{netip.MustParseAddr("192.0.2." + record)}, nil
}

func (z zone) LookupSRV(_ context.Context, _, _, name string) (string, []*net.SRV, error) {
	record, err := z.record(name)
	if err != nil {
		return "", nil, err
	}
	return "", []*net.SRV{{Target: record}}, nil
}

func (z zone) LookupSIPServices(_ context.Context, host string) ([]string, error) {
	record, err := z.record("naptr " + host)
	return strings.Fields(record), err
}

func TestNAPTRIsFollowedAndOutlastsAFailure(t *testing.T) {
	c, _ := OpenCache("")
	name := New("peer", SIP)
	for _, step := range [][2]string{{"far", "[192.0.2.1 192.0.2.2]"}, {"fail", "[192.0.2.1 192.0.2.2]"}, {"", "[192.0.2.1]"}} {
		c.Put(resolve(t.Context(), zone{"peer": "1", "naptr peer": step[0], "far": "edge", "edge": "2"}, c.last(name)))
		if got := fmt.Sprint(c.Addrs(name)); got != step[1] {
			t.Errorf("with the record %q: got %s, want %s", step[0], got, step[1])
		}
	}
}

func TestAFailingQueryKeepsOnlyWhatItGave(t *testing.T) {
	c, _ := OpenCache("")
	name := New("peer", SIP)
	for i, step := range []struct {
		restart               bool
		peer, srv, edge, want string
	}{
		{false, "1", "edge", "11", "[1 11]"},
		{false, "2", "fail", "11", "[2 11]"},
		{false, "3", "fail", "12", "[3 12]"},
		{false, "4", "edge", "fail", "[4 12]"},
		{false, "fail", "edge", "13", "[4 13]"},
		{false, "fail", "fail", "fail", "[4 13]"},
		{true, "4", "fail", "13", "[4 13]"},
		{false, "5", "fail", "13", "[5 13]"},
		{false, "6", "fail", "13", "[6 13]"},
		{false, "6", "", "13", "[6]"},
		{false, "7", "fail", "13", "[7]"},
	} {
		if step.restart {
			clear(c.origins)
		}
		c.Put(resolve(t.Context(), zone{"peer": step.peer, "_sip._udp.peer": step.srv, "edge": step.edge}, c.last(name)))
		if got := strings.ReplaceAll(fmt.Sprint(c.Addrs(name)), "192.0.2.", ""); got != step.want {
			t.Errorf("step %d: got %s, want %s", i, got, step.want)
		}
	}
}
