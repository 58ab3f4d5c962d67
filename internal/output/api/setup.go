package api

import (
	"crypto/tls"
	"slices"

	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A setup is settings that are ready for use. It never changes.
type setup struct {
	Settings
	service     *bans.Service
	certificate tls.Certificate
	singlePorts []nftstate.Port // the first of Ports, for blocklistd's entries
}

// maxSinglePorts bounds the cost of a question, since each port takes a lookup in each of blocklistd's jails.
const maxSinglePorts = 16

func newSetup(settings Settings, service *bans.Service) (s *setup, err error) {
	s = &setup{Settings: settings, service: service}
	for _, r := range s.Ports {
		for n := int(r.First); n <= int(r.Last) && len(s.singlePorts) < maxSinglePorts; n++ {
			s.singlePorts = append(s.singlePorts, nftstate.Port{Protocol: r.Protocol, Number: uint16(n)})
		}
	}
	if s.TLS {
		s.certificate, err = tls.X509KeyPair([]byte(s.CertPEM), []byte(s.KeyPEM))
	}
	return s, err
}

// closes reports whether a ban on some ports closes one of those that are served. None means all traffic.
func (s *Settings) closes(ports []nftstate.PortRange) bool {
	return len(ports) == 0 || len(s.Ports) == 0 || slices.ContainsFunc(ports, func(a nftstate.PortRange) bool {
		return slices.ContainsFunc(s.Ports, func(b nftstate.PortRange) bool {
			return a.Protocol == b.Protocol && a.First <= b.Last && b.First <= a.Last
		})
	})
}

// families says for which addresses a set is served.
type families struct{ v4, v6 bool }

// servedSets must agree with refusal, which asks about one address.
func (s *setup) servedSets(c *policies.Settings) map[nftstate.Set]families {
	sets := map[nftstate.Set]families{}
	if c.DryRun {
		return sets
	}
	both := families{true, true}
	sets[nftstate.Set{Role: nftstate.Blacklist}] = both
	if c.ASBan {
		sets[nftstate.Set{Role: nftstate.ASBan}] = both
	}
	for _, p := range c.Policies {
		if f := s.jailFamilies(p); f.v4 || f.v6 {
			sets[nftstate.Set{Role: nftstate.Jail, Policy: p.Name}] = f
		}
	}
	return sets
}

func (s *Settings) jailFamilies(p *policies.Policy) families {
	if p.AtProxy || p.PerPort() {
		return families{true, true}
	}
	if !s.closes(p.Ports) {
		return families{}
	}
	return families{!p.NoDrop || p.Enforced4, !p.NoDrop || p.Enforced6}
}

// ServesJail reports whether proxies are told of a policy's jail.
func (s *Settings) ServesJail(p *policies.Policy) bool { return s.jailFamilies(p) != families{} }

// serves reports whether an element of a set that is served for some families is.
func (s *setup) serves(key nftstate.Key, f families) bool {
	if key.Set.PerPort() && !slices.Contains(s.singlePorts, key.Port) {
		return false
	}
	if key.Net.Addr().Is4() {
		return f.v4
	}
	return f.v6
}
