package asteriskconf

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/hostname"
)

// A Peer is a trunk, a provider or a proxy. It has either a network or a name.
type Peer struct {
	Net           netip.Prefix
	Name          hostname.Name
	File, Section string
}

// Where names the section that mentions the peer.
func (p Peer) Where() string { return fmt.Sprintf("[%s] in %s", p.Section, p.File) }

// Peers is what a configuration directory says of the PBX's peers.
type Peers struct {
	List     []Peer
	Patterns []string // the paths and globs that the list depends on
	Problems []error  // each may have kept a peer off the list
	Hidden   string   // why PJSIP has peers that only Asterisk can list, if it has
}

// drivers lists each channel driver's file, its SRV service, its realtime table in extconfig.conf, and the values in a section that name a peer.
var drivers = []struct {
	file, service, table string
	values               func(*Section) []string
}{
	{"pjsip.conf", hostname.SIP, "", pjsipValues},
	{"pjsip_wizard.conf", hostname.SIP, "", wizardValues},
	{"sip.conf", hostname.SIP, "sippeers", classicValues},
	{"iax.conf", hostname.IAX, "iaxpeers", classicValues},
	{"users.conf", hostname.SIP, "", classicValues},
}

// ReadPeers reads the directory at an absolute path below root. A driver's file need not exist.
func ReadPeers(root fs.FS, dir string) (peers Peers) {
	withExec := map[string][]string{}
	for _, driver := range drivers {
		file := peers.file(root, path.Join(dir, driver.file))
		withExec[driver.file] = file.WithExec
		for _, s := range file.Sections {
			if !s.Template {
				peers.add(s, driver.values(s), driver.service)
			}
		}
	}
	peers.findHidden(root, dir, withExec)
	return peers
}

func (p *Peers) add(s *Section, values []string, service string) {
	first := len(p.List)
	for _, value := range values {
		if value == "" || value[0] == '!' { // The latter is an exception to a match.
			continue
		}
		peer := Peer{File: s.File, Section: s.Name}
		if err := peer.parse(hostOf(value), service); err != nil {
			p.Problems = append(p.Problems, fmt.Errorf("%s: %w", peer.Where(), err))
		} else if !slices.Contains(p.List[first:], peer) {
			p.List = append(p.List, peer)
		}
	}
}

// The widest networks that can be a peer. A wider match is a catch-all, and would spare the guessers too.
const widest4, widest6 = 16, 32

func (p *Peer) parse(host, service string) error {
	if hostname.Valid(host) {
		p.Name = hostname.New(host, service)
		return nil
	}
	nets, err := addrlist.Parse(host)
	if err != nil || len(nets) != 1 {
		return errors.New("a peer is neither an address nor a host name: check its match, host, contact, register or proxy")
	}
	p.Net = nets[0]
	widest := widest6
	if p.Net.Addr().Is4() {
		widest = widest4
	}
	if p.Net.Bits() < widest {
		return fmt.Errorf("%s is wider than /%d, and so spares nobody: whitelist the provider's own addresses", p.Net, widest)
	}
	return nil
}

func pjsipValues(s *Section) []string {
	values := []string{s.Get("outbound_proxy")}
	switch strings.ToLower(s.Get("type")) {
	case "identify":
		return items(s, "match")
	case "registration":
		return append(values, s.Get("server_uri"))
	case "aor":
		return append(values, items(s, "contact")...)
	}
	return values
}

func wizardValues(s *Section) []string {
	values := items(s, "remote_hosts", "identify/match", "aor/contact")
	values = append(values, s.Get("registration/server_uri"))
	for _, remote := range items(s, "remote_hosts") {
		for _, key := range []string{"server_uri_pattern", "contact_pattern"} {
			if remote != "" {
				values = append(values, strings.ReplaceAll(s.Get(key), "${REMOTE_HOST}", remote))
			}
		}
	}
	for _, object := range []string{"", "endpoint/", "aor/", "registration/"} {
		values = append(values, s.Get(object+"outbound_proxy"))
	}
	return values
}

// classicValues serves chan_sip and IAX.
func classicValues(s *Section) []string {
	proxy, _, _ := strings.Cut(s.Get("outboundproxy"), ",")
	values := []string{proxy, s.Get("defaultip")}
	if host := s.Get("host"); !strings.EqualFold(host, "dynamic") {
		values = append(values, host)
	}
	for _, line := range s.All("register") {
		// A host with no dot names another section, or is the end of a password in a line that lacks its host.
		if strings.Contains(line, "@") && strings.ContainsAny(hostOf(line), ".:") {
			values = append(values, line)
		}
	}
	return values
}

// items splits all values of some keys at their commas.
func items(s *Section, keys ...string) (values []string) {
	for _, key := range keys {
		for item := range strings.SplitSeq(strings.Join(s.All(key), ","), ",") {
			values = append(values, strings.TrimSpace(item))
		}
	}
	return values
}

var (
	scheme = regexp.MustCompile(`(?i)^<?(sips?:|\w+://)`)
	port   = regexp.MustCompile(`^(\[.*\]|[^:]*):\d+$`)
)

// hostOf takes the host, with any mask, out of a match, a SIP URI or a register line.
func hostOf(value string) string {
	host := scheme.ReplaceAllString(value, "")
	ends := ";?>"
	if at := strings.LastIndex(host, "@"); at >= 0 {
		host, ends = host[at+1:], ends+"/~" // An extension and an expiry may follow.
	}
	if end := strings.IndexAny(host, ends); end >= 0 {
		host = host[:end]
	}
	host, mask, masked := strings.Cut(strings.TrimSpace(host), "/")
	host = port.ReplaceAllString(host, "$1")
	if masked {
		return host + "/" + mask
	}
	return host
}
