package fail2ban

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"autoban/internal/base/portname"
)

// A PortRange is what a jail's ban closes of one protocol.
type PortRange struct {
	Protocol    string // tcp or udp
	First, Last int
}

// traffic is some ports of some protocols, each as a list that a jail could have.
type traffic struct{ protocols, ports string }

const everyPort = "0:65535"

// jailsTraffic is what the jail's own keys name.
func (j *jailReader) jailsTraffic() traffic {
	return traffic{cmp.Or(strings.ToLower(j.get("protocol")), "tcp"), cmp.Or(j.get("port"), everyPort)}
}

// close adds to what the jail's bans drop.
func (j *jailReader) close(all ...traffic) {
	for _, t := range all {
		ports, _, _ := strings.Cut(t.ports, "#") // The shell takes the rest for a comment.
		if len(splitWords(ports)) == 0 {
			j.lose("port", "an action is given no port, and closes none")
		}
		for _, protocol := range splitWords(strings.ReplaceAll(t.protocols, "all", "tcp,udp")) {
			for _, port := range splitWords(ports) {
				j.closePort(protocol, port)
			}
		}
	}
}

func (j *jailReader) closePort(protocol, port string) {
	r, err := parsePorts(protocol, port)
	if err != nil {
		j.lose("port", "%v, and stays open", err)
		return
	}
	j.Drops = true
	if !slices.Contains(j.Ports, r) {
		j.Ports = append(j.Ports, r)
	}
}

var dashedRange = regexp.MustCompile(`^(\d+)-(\d+)$`)

// parsePorts reads a number, the name of a service, a range of either, or a word for all ports.
func parsePorts(protocol, text string) (PortRange, error) {
	if slices.Contains([]string{"all", "any", "anyport"}, strings.ToLower(text)) {
		text = everyPort
	}
	from, to, isRange := strings.Cut(dashedRange.ReplaceAllString(text, "$1:$2"), ":")
	if !isRange {
		to = from
	}
	first, hasFirst := portname.Lookup(protocol, cmp.Or(from, "0"))
	last, hasLast := portname.Lookup(protocol, cmp.Or(to, "65535"))
	first = max(first, 1)
	if protocol != "tcp" && protocol != "udp" || !hasFirst || !hasLast || last < first {
		return PortRange{}, fmt.Errorf("%.20s/%.40s is no known port of TCP or UDP", protocol, text)
	}
	return PortRange{protocol, int(first), int(last)}, nil
}

// These find the protocol and the ports in a rule of iptables or nft.
var (
	ruleProtocol = regexp.MustCompile(`(?:\s-p|\s--protocol)\s+(tcp|udp)\b|\b(tcp|udp) dport\b`)
	rulePorts    = regexp.MustCompile(`(?:\bdports?|-destination-ports?)\s+(?:\\?["']?\{([\w\s,-]+)\\?\}|["']?([\w:,-]+))`)
	// ruleCondition picks packets by more than their ports, or by all ports but some.
	ruleCondition = regexp.MustCompile(`\s-m (?:string|geoip)\b|!`)
)

// spelledOut returns the traffic that commands name themselves. It is not known if any of them cannot be understood.
func spelledOut(commands, protocols string) (all []traffic, known bool) {
	for _, rule := range splitLines(commands) {
		if !narrowingWord.MatchString(rule) {
			continue
		}
		t := traffic{ports: everyPort}
		if m := ruleProtocol.FindStringSubmatch(rule); m != nil {
			t.protocols = m[1] + m[2]
		} else if strings.Contains(rule, protocolMark) {
			t.protocols = protocols
		}
		if m := rulePorts.FindStringSubmatch(rule); m != nil {
			t.ports = m[1] + m[2]
		} else if narrowingWord.MatchString(ruleProtocol.ReplaceAllString(rule, "")) || strings.Contains(rule, "dport") {
			return nil, false
		}
		if t.protocols == "" || ruleCondition.MatchString(rule) {
			return nil, false
		}
		all = append(all, t)
	}
	return all, true
}

const ufwProfiles = "/etc/ufw/applications.d"

// applicationTraffic reads a profile of ufw's, whose ports are written as in 80,443/tcp|53.
func (j *jailReader) applicationTraffic(name string) (all []traffic) {
	paths, _ := j.reader.files.Glob(ufwProfiles, "*") // What cannot be read has no profile.
	for _, path := range paths {
		file, _ := j.reader.file(path)
		for part := range strings.SplitSeq(file.value(name, "ports"), "|") {
			if ports, protocol, _ := strings.Cut(part, "/"); ports != "" {
				all = append(all, traffic{cmp.Or(protocol, "all"), ports})
			}
		}
		if all != nil {
			return all
		}
	}
	j.note("ufw's application %.40q is not in %s, so the jail's port is closed", name, ufwProfiles)
	return []traffic{j.jailsTraffic()}
}
