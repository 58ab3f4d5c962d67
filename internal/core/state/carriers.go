package state

import (
	"errors"
	"net/netip"

	"autoban/internal/base/reserved"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Before release 3, a source behind NAT64, Teredo or 6to4 had the size of any other IPv6 source.

// clientOf returns the source that takes an element's place, which for most is the same.
// It reports false for one that stood for many IPv4 clients, and so must go.
func clientOf(ruleset *nftstate.Ruleset, e nftstate.Element) (netip.Prefix, bool) {
	addr := e.Net.Addr()
	bits := reserved.ClientBits(addr)
	if bits == 0 || e.Set.Role.HoldsNetworks() {
		return e.Net, true
	}
	// A set keeps only a source's first address, so an old /64 is known by its zeros.
	if e.Net.Bits() < bits || bits == 128 && netip.PrefixFrom(addr, 64).Masked().Addr() == addr {
		return netip.Prefix{}, false
	}
	if source := ruleset.Source(e.Set, addr); source.Bits() < e.Net.Bits() {
		return source, true
	}
	return e.Net, true
}

// RefitCarried replaces or deletes such sources in tables that an earlier release has left in the kernel.
func RefitCarried(c *policies.Settings, table *nftstate.Table) error {
	sets, err := table.Sets()
	if err != nil {
		return err
	}
	ruleset := c.Ruleset()
	for _, set := range sets {
		if set.Role.HoldsNetworks() {
			continue
		}
		elements, err := table.Elements(set)
		if err != nil {
			return err
		}
		for _, e := range elements {
			if err := refitInKernel(&ruleset, table, e); err != nil {
				return err
			}
		}
	}
	return nil
}

func refitInKernel(ruleset *nftstate.Ruleset, table *nftstate.Table, e nftstate.Element) error {
	source, stays := clientOf(ruleset, e)
	if source == e.Net {
		return nil
	}
	if stays {
		if err := table.Merge(e); err != nil { // It is written at today's size.
			return err
		}
	}
	var b nftstate.Batch
	b.Delete(e.Key)
	if err := table.Commit(&b); !errors.Is(err, nftstate.ErrChanged) { // It may have expired.
		return err
	}
	return nil
}
