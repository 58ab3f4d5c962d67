package asteriskconf

import (
	"cmp"
	"fmt"
	"io/fs"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
)

// A Note tells of something on a PBX that autoban cannot guard, and of its cure. It quotes no secret.
type Note struct{ Topic, Text string }

// Notes looks through a configuration directory. logIsRead says that a source follows Asterisk's log.
func Notes(root fs.FS, dir string, logIsRead bool) []Note {
	s := survey{root: root, dir: dir}
	s.chanSIP()
	s.pjsip()
	s.iax(logIsRead)
	s.ari()
	s.manager()
	return s.notes
}

type survey struct {
	root  fs.FS
	dir   string
	notes []Note
}

func (s *survey) add(topic, format string, args ...any) {
	s.notes = append(s.notes, Note{topic, fmt.Sprintf(format, args...)})
}

// read takes a file that cannot be read for an empty one. The reader of the peers tells of those.
func (s *survey) read(name string) (file File, found bool) {
	file, err := Read(s.root, path.Join(s.dir, name))
	return file, err == nil
}

// loads reports whether Asterisk has a module and would load it, as far as can be told.
func (s *survey) loads(module string) bool {
	main, _ := s.read("asterisk.conf")
	for _, section := range main.Sections {
		installed, _ := fs.Glob(s.root, strings.Trim(section.Get("astmoddir"), "/")+"/*.so")
		if len(installed) > 0 && !slices.Contains(installed, path.Join(path.Dir(installed[0]), module+".so")) {
			return false
		}
	}
	file, _ := s.read("modules.conf")
	modules := sectionNamed(file.Sections, "modules")
	if modules == nil {
		return true
	}
	listed := func(keys ...string) bool {
		return slices.ContainsFunc(items(modules, keys...), func(name string) bool { return strings.TrimSuffix(name, ".so") == module })
	}
	return !listed("noload") && (meansYes(modules.Get("autoload")) || listed("load", "preload", "require"))
}

const paidLegStaysUp = "A ban drops a caller's packets but ends no call, so the paid leg stays up"

func isPositive(value string) bool {
	number, _ := strconv.Atoi(value)
	return number > 0
}

// fewNames lists the first of some sections.
func fewNames(names []string) string {
	const most = 3
	text := "[" + strings.Join(names[:min(len(names), most)], "], [") + "]"
	if len(names) > most {
		text += fmt.Sprintf(" and %d more", len(names)-most)
	}
	return text
}

func (s *survey) chanSIP() {
	file, found := s.read("sip.conf")
	if !found || !s.loads("chan_sip") {
		return
	}
	general := file.general()
	if meansYes(cmp.Or(general.Get("allowguest"), "yes")) {
		s.add("guests", "chan_sip takes calls with no password, and a guest can try numbers without being counted. "+
			"Set allowguest = no in [general] of sip.conf.")
	}
	timedOut := func(section *Section) bool {
		return isPositive(cmp.Or(section.Get("rtptimeout"), general.Get("rtptimeout")))
	}
	peers := slices.DeleteFunc(slices.Clone(file.Sections), func(peer *Section) bool { return peer.Template || peer.Get("type") == "" })
	if len(peers) == 0 {
		peers = append(peers, general)
	}
	if len(slices.DeleteFunc(peers, timedOut)) > 0 {
		s.add("rtp_timeout", "%s. Set rtptimeout = 60 in [general] of sip.conf.", paidLegStaysUp)
	}
}

func (s *survey) pjsip() {
	if !s.loads("chan_pjsip") {
		return
	}
	file, _ := s.read("pjsip.conf")
	wizards, _ := s.read("pjsip_wizard.conf")
	var endless []string
	for _, section := range slices.Concat(file.Sections, wizards.Sections) {
		if section.Template || !slices.Contains([]string{"endpoint", "wizard"}, strings.ToLower(section.Get("type"))) {
			continue
		}
		if name, _, _ := strings.Cut(section.Name, "@"); name == "anonymous" && s.loads("res_pjsip_endpoint_identifier_anonymous") {
			s.add("anonymous endpoint", "[%s] in %s hides guests' calls, and lets a scan list every extension without being counted. "+
				"Remove it, and give each provider an identify section. In FreePBX, switch Allow SIP Guests off.", section.Name, section.File)
		}
		if !isPositive(cmp.Or(section.Get("rtp_timeout"), section.Get("endpoint/rtp_timeout"))) {
			endless = append(endless, section.Name)
		}
	}
	if len(endless) > 0 {
		s.add("rtp_timeout", "%s. Set rtp_timeout = 60 in PJSIP's endpoints: %s.", paidLegStaysUp, fewNames(endless))
	}
}

func (s *survey) iax(logIsRead bool) {
	file, found := s.read("iax.conf")
	if !found || !s.loads("chan_iax2") {
		return
	}
	var steps []string
	if !meansYes(file.general().Get("authdebug")) {
		steps = append(steps, "set authdebug = yes in [general] of iax.conf")
	}
	if !logIsRead {
		steps = append(steps, "follow Asterisk's messages in a [log.asterisk] section with filter = asterisk")
	}
	if len(steps) > 0 {
		s.add("IAX2", "Wrong passwords over IAX2 are not counted. If you do not use it, put noload = chan_iax2.so in modules.conf. Otherwise %s.",
			strings.Join(steps, ", and "))
	}
	for _, user := range file.Sections {
		callsIn := slices.Contains([]string{"user", "friend"}, strings.ToLower(user.Get("type")))
		if callsIn && !user.Template && user.Get("secret")+user.Get("dbsecret")+user.Get("inkeys") == "" && rulesAdmit(user, outsider) {
			s.add("guests", "[%s] in %s takes IAX2 calls with no password. Remove it, or give it a secret.", user.Name, user.File)
		}
	}
}

// outsider stands for an address that no rule names.
var outsider = netip.MustParseAddr("192.88.99.1")

// facesNetwork reports whether the server of an http.conf or a manager.conf listens beyond loopback, with TLS or without.
func facesNetwork(general *Section) bool {
	plain := general.Get("bindaddr")
	secure := cmp.Or(general.Get("tlsbindaddr"), plain)
	return meansYes(general.Get("enabled")) && !boundTo(plain).Addr().IsLoopback() ||
		meansYes(general.Get("tlsenable")) && !boundTo(secure).Addr().IsLoopback()
}

func (s *survey) ari() {
	ari, _ := s.read("ari.conf")
	http, _ := s.read("http.conf")
	hasUser := slices.ContainsFunc(ari.Sections, func(user *Section) bool { return !user.Template && user.Get("password") != "" })
	if hasUser && meansYes(cmp.Or(ari.general().Get("enabled"), "yes")) && facesNetwork(http.general()) && s.loads("res_ari") {
		s.add("ARI", "It is open to the network, and Asterisk reports its wrong passwords nowhere. "+
			"Set enabled = no in ari.conf, or bindaddr and tlsbindaddr to 127.0.0.1 in http.conf, or close those ports in your firewall.")
	}
}

// IsExampleSecret knows those of autoban's manual and of Asterisk's sample, and the defaults of FreePBX and of phpagi.
func IsExampleSecret(secret string) bool {
	return slices.Contains([]string{"choose-one", "another-one", "mysecret", "amp111", "phpagi"}, secret)
}

func (s *survey) manager() {
	m, _ := ReadManager(s.root, s.dir)
	if !m.Enabled() {
		return
	}
	var open []string
	for _, user := range m.Users {
		if m.Admits(user, outsider) {
			open = append(open, user.Name)
		}
		if IsExampleSecret(user.Get("secret")) {
			s.add("manager secret", "[%s] in %s has an example secret, which anybody can look up. "+
				"Choose another, there and in the programs that log in with it.", user.Name, user.File)
		}
	}
	if !facesNetwork(m.General) {
		return
	}
	text := "It is open to the network. Unless another host needs it, set bindaddr = 127.0.0.1 in " + m.Path + ", and any tlsbindaddr too."
	if len(open) > 0 {
		text += " Any address may log in as " + fewNames(open) + ": add deny = 0.0.0.0/0, and then a permit line for each host."
	}
	s.add("manager", "%s", text)
}
