package fail2ban

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A PortRange is what a jail's ban closes of one protocol.
type PortRange struct {
	Protocol    string // tcp or udp
	First, Last int
}

// An action is never run. What it would do is told from its commands, so that a user's own is understood too.
var (
	firewallCommand = regexp.MustCompile(`(?m)(?:^|[\s/])(?:ip6?tables[\w-]*|nft|ipset|firewall-cmd|ufw|shorewall6?|apf|ip (?:-6 )?route)\s|/xt_recent/`)
	blockingWord    = regexp.MustCompile(`(?i)\b(?:drop|reject|deny|unreachable|blackhole|prohibit|blacklist)\b`)
	// narrowingWord shows that a command closes less than everything, by other means than <port> and <protocol>.
	narrowingWord = regexp.MustCompile(`\bdports?\b|-destination-ports?\b|\bport[ =]|\s-p (?:tcp|udp)\b|\s-m (?:string|geoip)\b`)
)

// These stand in for the values, to show whether the commands use them.
const portMark, protocolMark = "\x00P", "\x00Q"

func (j *jailReader) readActions() {
	for text := strings.TrimSpace(j.get("action")); text != "" && j.err == nil; {
		var (
			c   call
			err error
		)
		c, text, err = cutCall(text)
		if err == nil {
			err = j.readAction(c)
		}
		j.fail("action", err)
	}
	if j.closesAll {
		j.Ports = nil
	}
	if !j.Drops {
		j.note("it has no firewall action that can be carried over, so it bans nobody")
	}
}

func (j *jailReader) readAction(c call) error {
	if c.name == "smtp.py" {
		j.readMail(c.name, cmp.Or(c.options["dest"], "root"))
		return nil
	} else if strings.HasSuffix(c.name, ".py") {
		j.note("the action %s is not run", c.name)
		return nil
	}
	files, err := j.reader.load(inDir(filepath.Join(j.reader.dir, "action.d"), c.name))
	if err != nil {
		return err
	}
	action := filterScope(files, c.options, File)
	if strings.HasPrefix(c.name, "mail") || strings.HasPrefix(c.name, "sendmail") {
		j.readMail(c.name, action.expanded("dest"))
	} else if !firewallCommand.MatchString(action.expanded("actionban")) {
		j.note("the action %s is not run", c.name)
		return nil // Its faults do not matter.
	} else if why := j.readFirewall(action); why != "" {
		j.note("the action %s is not carried over: %s", c.name, why)
	}
	return action.err
}

func (j *jailReader) readMail(name, recipients string) {
	j.MailTo = append(j.MailTo, splitWords(recipients)...)
	j.note("the action %s becomes autoban's own mail, with its own text, and the sender in [mail]", name)
}

func splitWords(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// readFirewall takes in what the action closes, or returns why it cannot.
func (j *jailReader) readFirewall(action *scope) (whyNot string) {
	ports, protocols := action.expanded("port"), strings.ToLower(action.expanded("protocol"))
	action.given["port"], action.given["protocol"] = portMark, protocolMark
	commands := action.expanded("actionstart") + "\n" + action.expanded("actionban")
	byPort, byProtocol := strings.Contains(commands, portMark), strings.Contains(commands, protocolMark)
	switch target := action.expanded("blocktype"); {
	case !blockingWord.MatchString(cmp.Or(target, commands)):
		return "it does not seem to drop or reject"
	case action.expanded("application") != "", !slices.Contains([]string{"", "any"}, action.expanded("destination")):
		return "it closes only one application or destination"
	case !byPort && narrowingWord.MatchString(commands):
		return "it closes only some traffic, and not by the jail's port"
	case !byPort && (!byProtocol || protocols == "all"):
		j.Drops, j.closesAll = true, true
		return ""
	case !byPort:
		ports = "0:65535"
	case !byProtocol && strings.Contains(commands, "udp") && !strings.Contains(commands, "tcp"):
		protocols = "udp"
	case !byProtocol:
		protocols = "tcp"
	}
	for _, protocol := range splitWords(strings.ReplaceAll(protocols, "all", "tcp,udp")) {
		for _, port := range splitWords(ports) {
			if r, err := parsePorts(protocol, port); err != nil {
				j.note("%v, and stays open", err)
			} else if !slices.Contains(j.Ports, r) {
				j.Drops, j.Ports = true, append(j.Ports, r)
			}
		}
	}
	return ""
}

var dashedRange = regexp.MustCompile(`^(\d+)-(\d+)$`)

// parsePorts reads a number, a name from /etc/services, or a range of either.
func parsePorts(protocol, text string) (PortRange, error) {
	from, to, isRange := strings.Cut(dashedRange.ReplaceAllString(text, "$1:$2"), ":")
	if !isRange {
		to = from
	}
	first, last := lookUpPort(protocol, from), lookUpPort(protocol, cmp.Or(to, "65535"))
	if protocol != "tcp" && protocol != "udp" || first < 0 || last < max(first, 1) || last > math.MaxUint16 {
		return PortRange{}, fmt.Errorf("%.20s/%.40s is no known port of TCP or UDP", protocol, text)
	}
	return PortRange{protocol, max(first, 1), last}, nil
}

func lookUpPort(protocol, name string) int {
	port, err := net.LookupPort(protocol, name)
	if err != nil {
		return -1
	}
	return port
}
