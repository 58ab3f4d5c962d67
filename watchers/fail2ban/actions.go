package fail2ban

import (
	"cmp"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// An action is never run. What it would do is told from its commands, so that a user's own is understood too.
var (
	firewallCommand = regexp.MustCompile(`(?m)(?:^|[\s/])(?:ip6?tables[\w-]*|nft|ipset|firewall-cmd|ufw|shorewall6?|apf|csf|ip (?:-6 )?route)\s|/xt_recent/`)
	blockingWord    = regexp.MustCompile(`(?i)\b(?:drop|reject|deny|unreachable|blackhole|prohibit|blacklist)\b|\b(?:csf|apf)\s+(?:-t?d|--tempdeny)\s`)
	// bansElsewhere fits the names of actions that ban where a rule on this host cannot, such as at a proxy.
	bansElsewhere = regexp.MustCompile(`(?i)cloudflare|nginx-block|netscaler|nsupdate`)
	// narrowingWord shows that a command closes less than everything, by other means than <port> and <protocol>.
	narrowingWord = regexp.MustCompile(`\bdports?\b|-destination-ports?\b|\bport[ =]|\s-p (?:tcp|udp|\d+)\b|\s-m (?:string|geoip)\b`)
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
	if j.err != nil && !j.Drops && j.MailTo == nil {
		j.close(j.jailsTraffic()) // The best guess at what its running bans have closed.
		j.Drops = true
	}
	if j.closesAll {
		j.Ports = nil
	}
	for _, name := range j.unrun {
		if !j.Drops || bansElsewhere.MatchString(name) {
			j.lose("action", "the action %s is not run", name)
		}
	}
	if !j.Drops {
		j.note("it has no firewall action that can be carried over, so autoban's own rule drops nobody for it")
	}
}

func (j *jailReader) readAction(c call) error {
	if c.name == "smtp.py" {
		j.readMail(c.name, cmp.Or(c.options["dest"], "root"))
		return nil
	} else if strings.HasSuffix(c.name, ".py") {
		j.skip(c.name)
		return nil
	}
	files, err := j.reader.load(inDir(filepath.Join(j.reader.dir, "action.d"), c.name))
	if err != nil {
		return err
	}
	action := filterScope(files, c.options, File)
	if strings.HasPrefix(c.name, "mail") || strings.HasPrefix(c.name, "sendmail") {
		j.readMail(c.name, action.expanded("dest"))
		return action.err
	}
	switch ban := action.expanded("actionban"); {
	case firewallCommand.MatchString(ban):
		if why := j.readFirewall(action); why != "" {
			j.lose("action", "the action %s is not carried over: %s", c.name, why)
		}
	case c.name == "hostsdeny", strings.Contains(ban, "hosts.deny"):
		j.note("the action %s writes no file, and the jail's port is closed instead", c.name)
		j.close(j.jailsTraffic())
	default:
		j.skip(c.name)
		return nil // Its faults do not matter.
	}
	return action.err
}

func (j *jailReader) skip(action string) {
	j.unrun = append(j.unrun, action)
	j.note("the action %s is not run", action)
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
	ban := action.expanded("actionban")
	commands := action.expanded("actionstart") + "\n" + ban
	byPort, byProtocol := strings.Contains(commands, portMark), strings.Contains(commands, protocolMark)
	switch target := action.expanded("blocktype"); {
	case !blockingWord.MatchString(cmp.Or(target, commands)):
		return "it does not seem to drop or reject"
	case !slices.Contains([]string{"", "any"}, action.expanded("destination")):
		return "it closes only one destination"
	case action.expanded("application") != "":
		j.close(j.applicationTraffic(action.expanded("application"))...)
		return ""
	case !byPort && narrowingWord.MatchString(commands):
		if narrowingWord.MatchString(ban) { // It narrows further what the rules of actionstart hand to it.
			commands = ban
		}
		closed, known := spelledOut(commands, protocols)
		if !known {
			return "it closes only some traffic, and not by its ports"
		}
		j.close(closed...)
		return ""
	case !byPort && (!byProtocol || protocols == "all"):
		j.Drops, j.closesAll = true, true
		return ""
	case !byPort:
		ports = everyPort
	case !byProtocol && strings.Contains(commands, "udp") && !strings.Contains(commands, "tcp"):
		protocols = "udp"
	case !byProtocol:
		protocols = "tcp"
	}
	j.close(traffic{protocols, ports})
	return ""
}
