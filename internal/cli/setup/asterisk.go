package setup

import (
	"cmp"
	"errors"
	"io/fs"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"autoban/internal/input/asteriskconf"
)

const managerPath = "/etc/asterisk/manager.conf"

func (d *Draft) addAsterisk(h host) {
	conf, err := asteriskconf.Read(h.root, managerPath)
	if errors.Is(err, fs.ErrNotExist) {
		d.addService(h, asteriskLog)
		return
	}
	d.hasSource = true
	var m manager
	if err == nil {
		m, err = findManager(conf.Sections)
	}
	if err != nil {
		d.tell("Cannot use Asterisk's manager interface: %v. The comment at [asmanager] has the cure.", err)
		d.addService(h, asteriskLog)
		d.section("; To use Asterisk's manager interface, which is surer than its log, put this in manager.conf, with enabled = yes",
			"; in [general] and a secret of your own. Then enable the section below.",
			";   [autoban]", ";   secret = ...", ";   read = security", ";   write =",
			"[asmanager]", "enabled = no", "server = 127.0.0.1", "username = autoban", ";secret = ...")
		return
	}
	d.guards = true
	if log, _ := h.findLog(asteriskLog.logs); log != "" {
		d.Logs = append(d.Logs, Log{asteriskLog.filter, log})
	}
	d.tell("Guarding Asterisk, through its manager interface at %s as user %s.", m.address, m.user)
	if m.canWrite {
		d.tell("That user can do more than autoban needs: one with read = security and an empty write is enough.")
	}
	d.section("; From "+managerPath+".", "[asmanager]",
		"server = "+m.address.Addr().String(), "port = "+strconv.Itoa(int(m.address.Port())),
		"username = "+quote(m.user), "secret = "+quote(m.secret))
}

func quote(text string) string { return `"` + strings.ReplaceAll(text, `"`, `\"`) + `"` }

// A manager is a way to log in to Asterisk's manager interface.
type manager struct {
	address      netip.AddrPort
	user, secret string
	canWrite     bool // the user may also give orders
}

// findManager picks the user who is meant for autoban, or else one who hears of failures and can do least harm.
func findManager(conf []*asteriskconf.Section) (manager, error) {
	var general asteriskconf.Section
	var users []manager
	for _, c := range conf {
		switch read := c.List("read"); {
		case c.Template:
		case strings.EqualFold(c.Name, "general"):
			general = *c
		case c.Get("secret") != "" && (slices.Contains(read, "security") || slices.Contains(read, "all")):
			canWrite := slices.ContainsFunc(c.List("write"), func(class string) bool { return class != "none" })
			users = append(users, manager{user: c.Name, secret: c.Get("secret"), canWrite: canWrite})
		}
	}
	if !slices.Contains([]string{"yes", "true", "y", "t", "1", "on"}, strings.ToLower(general.Get("enabled"))) {
		return manager{}, errors.New("it is not enabled in " + managerPath)
	} else if len(users) == 0 {
		return manager{}, errors.New("no user in " + managerPath + " has a secret and read = security")
	}
	best := users[max(0, slices.IndexFunc(users, func(m manager) bool { return !m.canWrite }))]
	if i := slices.IndexFunc(users, func(m manager) bool { return m.user == "autoban" }); i >= 0 {
		best = users[i]
	}
	var err error
	best.address, err = managerAddress(general)
	return best, err
}

func managerAddress(general asteriskconf.Section) (netip.AddrPort, error) {
	port, err := strconv.ParseUint(cmp.Or(general.Get("port"), "5038"), 10, 16)
	if err != nil || port == 0 {
		return netip.AddrPort{}, errors.New("the port in " + managerPath + " is not a number from 1 to 65535")
	}
	bound, err := netip.ParseAddrPort(general.Get("bindaddr"))
	if err != nil {
		addr, _ := netip.ParseAddr(strings.Trim(general.Get("bindaddr"), "[]"))
		bound = netip.AddrPortFrom(addr, 0)
	}
	addr := bound.Addr().WithZone("")
	if !addr.IsValid() || addr.IsUnspecified() {
		addr = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return netip.AddrPortFrom(addr, cmp.Or(bound.Port(), uint16(port))), nil
}
