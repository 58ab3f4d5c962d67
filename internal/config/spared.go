package config

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"autoban/internal/addrlist"
	"autoban/internal/asteriskconf"
	"autoban/internal/hostname"
	"autoban/internal/spared"
)

func readWhitelist(c *Config, s *section) {
	s.each("whitelist", plain, func(text string) error {
		for word := range addrlist.Entries(text) {
			// A word with no dot is more likely a slip, as in "192.0.2.1 to 192.0.2.9", than a name.
			if hostname.Valid(word) && strings.Contains(strings.TrimSuffix(word, "."), ".") {
				if name := hostname.New(word, ""); !slices.Contains(c.WhitelistNames, name) {
					c.WhitelistNames = append(c.WhitelistNames, name)
				}
				continue
			}
			nets, err := addrlist.Parse(word)
			if err != nil {
				return fmt.Errorf("%w; a host name such as office.example.net will also do", err)
			}
			c.Whitelist = append(c.Whitelist, nets...)
		}
		return nil
	})
}

func readPeers(c *Config, s *section) {
	get(s, "peers", &c.PeerDir, func(text string) (string, error) {
		on, err := asBool(text)
		switch {
		case err != nil:
			dir, err := s.path(text)
			return filepath.Clean(dir), err
		case on:
			return asteriskconf.DefaultDir, nil
		}
		return "", nil
	})
}

// CachedWhitelist returns the whitelist's networks, and the addresses that the daemon last saved for its names.
func (c *Config) CachedWhitelist() []netip.Prefix {
	cache, _ := hostname.OpenCache(c.Spared().CacheFile) // The daemon warns of a damaged one.
	return slices.Concat(c.Whitelist, cache.Networks(c.WhitelistNames...))
}

// Spared returns where to find the peers, and which other names to resolve.
func (c *Config) Spared() spared.Settings {
	return spared.Settings{PeerDir: c.PeerDir, Whitelist: c.WhitelistNames, CacheFile: c.Beside("names")}
}
