// Package config reads the configuration from an INI file and the environment, and checks it.
// Each kind of section has a file here with its type and its reader.
package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"regexp"

	"autoban/internal/asteriskconf"
	"autoban/internal/hostname"
	"autoban/internal/logging"
	"autoban/nftstate"
)

// A Config is a whole configuration. Nothing changes it once it is loaded.
type Config struct {
	Path     string   // empty if there is no file
	Absent   bool     // there is no file, and nothing in the environment
	Warnings []string // of unknown keys and the like

	Enabled, Verbose bool
	DryRun           bool
	LogFormat        logging.Format
	StateFile        string
	Whitelist        []netip.Prefix
	WhitelistNames   []hostname.Name
	PeerDir          string // Asterisk's configuration; empty if its peers are not spared
	Table            string
	Input            bool
	IPv6Prefix       int
	Policies         []*Policy // the default one first

	// A module whose section is absent is nil.
	AMIs       []AMI
	Logs       []Log
	Journals   []Journal
	Blocklistd *Blocklistd
	Redis      *Redis
	ASBan      *ASBan
	Mail       Mail
	Metrics    string // the address to listen on

	hasSource bool
}

// kinds is in the order of reading: a reader may rely on what those above it have set.
func kinds() []kind {
	return []kind{
		{name: "general", read: readGeneral},
		{name: "nftables", read: readNftables},
		{name: "mail", read: readMail},
		{name: "autoban", read: readAutoban},
		{name: "policy", naming: named, read: readNamedPolicy},
		{name: "asmanager", naming: mayBeNamed, read: readAMI, module: true, source: true},
		{name: "log", naming: named, read: readLog, module: true, source: true},
		{name: "journal", naming: named, read: readJournal, module: true, source: true},
		{name: "blocklistd", read: readBlocklistd, module: true, source: true},
		{name: "redis", read: readRedis, module: true},
		{name: "local", read: readNetbanLocal, module: true, source: true},
		{name: "asban", read: readASBan, module: true},
		{name: "net", read: readNetbanNet, module: true, source: true},
		{name: "metrics", read: readMetrics, module: true},
	}
}

func defaults(environ []string) *Config {
	dir, name := lookup(environ, "DOCKER_NFT_DIR"), lookup(environ, "DOCKER_NFT_FILE")
	return &Config{
		Enabled: true, LogFormat: logging.Text, Table: "autoban", IPv6Prefix: 64, PeerDir: asteriskconf.DefaultDir,
		StateFile: filepath.Join(cmp.Or(dir, "/etc/nftables.d"), cmp.Or(name, "autoban.nft")),
		Policies:  []*Policy{defaultPolicy()},
	}
}

// finish does what needs all sections to have been read.
func (l *loader) finish() {
	c := l.config
	if !c.hasSource && !c.Absent {
		readAMI(c, &section{loader: l, kind: "asmanager"})
	}
	c.checkSequels()
	c.checkActions()
}

func readGeneral(c *Config, s *section) { get(s, "debug", &c.Verbose, asBool) }

func readAutoban(c *Config, s *section) {
	get(s, "enabled", &c.Enabled, asBool)
	readWhitelist(c, s)
	readPeers(c, s)
	get(s, "logformat", &c.LogFormat, logging.ParseFormat)
	readStorage(c, s)
	readPolicy(c.Policies[0], s)
}

// readStorage reads keys that are at home in [autoban] as well as in [nftables].
func readStorage(c *Config, s *section) {
	get(s, "ipv6prefix", &c.IPv6Prefix, between(32, 128))
	if get(s, "statefile", &c.StateFile, s.path); c.StateFile == "" {
		s.fail("statefile", "give the name of a file")
	}
}

var tableName = regexp.MustCompile(`^[A-Za-z][\w.-]{0,63}$`)

func readNftables(c *Config, s *section) {
	get(s, "table", &c.Table, func(name string) (string, error) {
		if !tableName.MatchString(name) {
			return "", fmt.Errorf("%q is not a table's name: write a letter, then letters, digits, - and _", name)
		}
		return name, nil
	})
	var hook, unused string
	get(s, "hook", &hook, oneOf("prerouting", "input"))
	c.Input = hook == "input"
	readStorage(c, s)
	// AutoBan's keys: there is no nft program to name, and both families are served.
	get(s, "cmd", &unused, asText)
	get(s, "family", &unused, asText)
}

func readMetrics(c *Config, s *section) {
	c.Metrics = "127.0.0.1:9838"
	get(s, "listen", &c.Metrics, asHostPort)
}

// Ruleset returns the tables that the configuration calls for.
func (c *Config) Ruleset() nftstate.Ruleset {
	r := nftstate.Ruleset{Table: c.Table, Input: c.Input, IPv6Bits: c.IPv6Prefix, ASBan: c.ASBan.drops(), NoRules: c.DryRun}
	for _, p := range c.Policies {
		r.Policies = append(r.Policies, nftstate.Policy{Name: p.Name, Ports: p.Ports, NoDrop: !p.Drops(), Trust: p.TrustTime > 0})
	}
	return r
}

// Beside returns the path of a file that is kept beside the state file, such as a bookmark or a cache.
// It is empty in a dry run.
func (c *Config) Beside(suffix string) string {
	if c.StateFile == "" {
		return ""
	}
	return c.StateFile + "." + suffix
}

// ForDryRun returns a configuration whose sets are in tables of their own, with no rules and no state file.
func (c Config) ForDryRun() *Config {
	c.DryRun, c.Table, c.StateFile = true, c.Table+"_dry", ""
	return &c
}

// A Source is what all sections that name a source of events have.
type Source struct {
	Name   string // in logs, comments and metrics, such as "ami" or "log.ssh"
	Policy string
	Digest Digest // a source whose section is unchanged runs on through a reload
}

// source reads the key policy. Call it after all other keys.
func (c *Config) source(s *section, name string) Source {
	if s.name != "" {
		name += "." + s.name
	}
	source := Source{Name: name}
	get(s, "policy", &source.Policy, func(name string) (string, error) {
		p, err := c.FindPolicy(name)
		if err != nil {
			return "", err
		}
		return p.Name, nil
	})
	source.Digest = s.digest()
	return source
}
