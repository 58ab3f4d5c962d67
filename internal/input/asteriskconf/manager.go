package asteriskconf

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"autoban/internal/base/addrlist"
)

// A Manager is what manager.conf says of the manager interface.
type Manager struct {
	File
	Path    string
	General *Section // empty if there is none
	Users   []*Section

	acls []*Section // of acl.conf
}

// ReadManager reads the manager.conf in a directory. With an error, it is that of an empty file.
func ReadManager(root fs.FS, dir string) (Manager, error) {
	m := Manager{Path: path.Join(dir, "manager.conf")}
	var err error
	m.File, err = Read(root, m.Path)
	m.General = m.general()
	for _, s := range m.Sections {
		if !s.Template && !strings.EqualFold(s.Name, "general") {
			m.Users = append(m.Users, s)
		}
	}
	acls, _ := Read(root, path.Join(dir, "acl.conf")) // A list that is not found admits nobody.
	m.acls = acls.Sections
	return m, err
}

// general returns the [general] that Asterisk reads, which is the first.
func (f File) general() *Section {
	return cmp.Or(sectionNamed(f.Sections, "general"), new(Section))
}

func sectionNamed(sections []*Section, name string) *Section {
	for _, s := range sections {
		if !s.Template && strings.EqualFold(s.Name, name) {
			return s
		}
	}
	return nil
}

func meansYes(value string) bool {
	return slices.Contains([]string{"yes", "true", "y", "t", "1", "on"}, strings.ToLower(value))
}

// Enabled reports whether the interface is switched on.
func (m Manager) Enabled() bool { return meansYes(m.General.Get("enabled")) }

// User returns the user of a name, or nil.
func (m Manager) User(name string) *Section { return sectionNamed(m.Users, name) }

// Bound returns where the interface listens without TLS.
func (m Manager) Bound() (netip.AddrPort, error) {
	port, err := strconv.ParseUint(cmp.Or(m.General.Get("port"), "5038"), 10, 16)
	if err != nil || port == 0 {
		return netip.AddrPort{}, fmt.Errorf("the port in %s is not a number from 1 to 65535", m.Path)
	}
	bound := boundTo(m.General.Get("bindaddr"))
	return netip.AddrPortFrom(bound.Addr(), cmp.Or(bound.Port(), uint16(port))), nil
}

// boundTo reads a bindaddr, whose port is optional. No address means all of them.
func boundTo(value string) netip.AddrPort {
	if strings.EqualFold(value, "localhost") {
		return netip.AddrPortFrom(Loopback, 0)
	}
	bound, err := netip.ParseAddrPort(value)
	addr := bound.Addr()
	if err != nil {
		addr, _ = netip.ParseAddr(strings.Trim(value, "[]"))
	}
	return netip.AddrPortFrom(cmp.Or(addr.WithZone(""), netip.IPv4Unspecified()), bound.Port())
}

// Loopback is the address by which this host reaches a server that listens on all of them.
var Loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Address returns where this host reaches the interface.
func (m Manager) Address() (netip.AddrPort, error) {
	bound, err := m.Bound()
	if bound.Addr().IsUnspecified() {
		bound = netip.AddrPortFrom(Loopback, bound.Port())
	}
	return bound, err
}

// ClientAddr returns the address that a connection from this host to one of its own addresses comes from.
func ClientAddr(server netip.Addr) netip.Addr {
	if server.Is4() && server.IsLoopback() {
		return Loopback
	}
	return server
}

// Admits reports whether a user may log in from an address. Its own rules and each named list must all agree.
func (m Manager) Admits(user *Section, from netip.Addr) bool {
	for _, name := range items(user, "acl") {
		list := sectionNamed(m.acls, name)
		if name != "" && (list == nil || !rulesAdmit(list, from)) {
			return false
		}
	}
	return rulesAdmit(user, from)
}

// rulesAdmit goes by the last permit or deny that covers an address. With none it is admitted.
func rulesAdmit(s *Section, from netip.Addr) bool {
	admitted := true
	for _, rule := range s.settings {
		if rule.key != "permit" && rule.key != "deny" {
			continue
		}
		for item := range strings.SplitSeq(rule.value, ",") {
			item, negated := strings.CutPrefix(strings.TrimSpace(item), "!")
			if ruleCovers(item, from) {
				admitted = (rule.key == "permit") != negated
			}
		}
	}
	return admitted
}

func ruleCovers(item string, addr netip.Addr) bool {
	if network, err := netip.ParsePrefix(strings.Replace(item, "/0.0.0.0", "/0", 1)); err == nil {
		return network.Contains(addr)
	}
	nets, _ := addrlist.Parse(item) // Asterisk, too, skips a rule that it cannot read.
	return slices.ContainsFunc(nets, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// The classes of events that autoban reads.
const (
	Security = "security"
	Call     = "call"
)

// neededEvents has the events of each class that a filter must let by.
var neededEvents = map[string][]string{
	Security: {"InvalidPassword", "ChallengeResponseFailed", "InvalidAccountID", "FailedACL", "ChallengeSent", "SuccessfulAuth"},
	Call:     {"Newchannel", "DialBegin", "DialEnd", "Hangup", "BlindTransfer", "AttendedTransfer"},
}

// Unfit says why a user on this host would not get all that autoban needs of a class of events.
func (m Manager) Unfit(user *Section, class string) error {
	address, err := m.Address()
	if err != nil {
		return err
	}
	from := ClientAddr(address.Addr())
	switch {
	case user.Get("secret") == "":
		err = errors.New("has no secret: give it one")
	case !mayRead(user, class):
		err = fmt.Errorf("lacks read = %s: add %[1]s to its read line", class)
	case !m.Admits(user, from):
		err = fmt.Errorf("may not log in from %s: add permit = %[1]s after its deny lines, and to its acl", from)
	case Filters(user, class):
		err = fmt.Errorf("has an eventfilter that may hide %s events: remove it", class)
	default:
		return nil
	}
	return fmt.Errorf("[%s] in %s %w", user.Name, user.File, err)
}

// Filters reports whether a user's eventfilter may hide needed events of a class. One that cannot be judged does.
func Filters(user *Section, class string) bool {
	var wanted, unwanted []*regexp.Regexp
	for _, s := range user.settings {
		if !strings.HasPrefix(s.key, "eventfilter") {
			continue
		}
		pattern, excludes := strings.CutPrefix(s.value, "!")
		filter, err := regexp.Compile("(?s)" + pattern)
		switch {
		case err != nil || s.key != "eventfilter": // Newer versions take criteria in brackets after the key.
			return true
		case excludes:
			unwanted = append(unwanted, filter)
		default:
			wanted = append(wanted, filter)
		}
	}
	return slices.ContainsFunc(sampleEvents(class), func(event string) bool {
		matches := func(filter *regexp.Regexp) bool { return filter.MatchString(event) }
		return slices.ContainsFunc(unwanted, matches) || len(wanted) > 0 && !slices.ContainsFunc(wanted, matches)
	})
}

// sampleEvents spells the needed events out for each driver, as far as they do not depend on the client.
func sampleEvents(class string) (events []string) {
	for _, name := range neededEvents[class] {
		severity := "Error"
		if name == "ChallengeSent" || name == "SuccessfulAuth" {
			severity = "Informational"
		}
		for _, driver := range []string{"PJSIP", "SIP"} {
			fields := "Channel: " + driver + "/\r\n"
			if class == Security {
				fields = "EventTV: \r\nSeverity: " + severity + "\r\nService: " + driver + "\r\nEventVersion: 1\r\n" +
					"AccountID: \r\nSessionID: \r\nLocalAddress: IPV4/UDP/\r\nRemoteAddress: IPV4/UDP/\r\n"
			}
			events = append(events, "Event: "+name+"\r\nPrivilege: "+class+",all\r\n"+fields+"\r\n")
		}
	}
	return events
}
