package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"autoban/internal/input/asteriskconf"
)

// The sections that init writes where it has no login. A later run replaces them, unless they have been edited.
var (
	managerToDo = []string{
		"; To use Asterisk's manager interface, which is surer than its log, put this in manager.conf, with enabled = yes",
		"; in [general] and a secret of your own. Then enable the section below.",
		";   [autoban]", ";   secret = ...", ";   read = security", ";   write =",
		"[asmanager]", "enabled = no", "server = 127.0.0.1", "username = autoban", ";secret = ...",
	}
	noManager = []string{"; Without this, and with no other source, Asterisk would be tried.", "[asmanager]", "enabled = no"}
)

// addAsterisk takes the plan's login, or with no plan borrows one.
func (d *Draft) addAsterisk(h host, plan *PBXPlan) {
	if plan != nil {
		d.addLogin(h, plan.login)
		if plan.country != "" {
			d.section(callsSection(plan.country, "")...)
			d.tell("%s", callsSummary)
		}
		return
	}
	conf, err := asteriskconf.ReadManager(h.root, asteriskconf.DefaultDir)
	if errors.Is(err, fs.ErrNotExist) {
		d.addService(h, asteriskLog)
		return
	}
	var login managerLogin
	if err == nil {
		login, err = borrowLogin(conf)
	}
	if err != nil {
		d.hasSource = true
		d.tell("Cannot use Asterisk's manager interface: %v. To have a user added, run: autoban init --asterisk", err)
		d.addService(h, asteriskLog)
		d.section(managerToDo...)
		return
	}
	d.addLogin(h, login)
	if canWrite(conf.User(login.user)) {
		d.tell("That user can do more than autoban needs: one with read = security and an empty write is enough.")
	}
}

func (d *Draft) addLogin(h host, login managerLogin) {
	d.hasSource = true
	d.guards = true
	d.Logs = append(d.Logs, AsteriskLogs(h.root)...)
	d.tell("%s", login.summary())
	d.section(login.section("asmanager", "secret = "+quote(login.secret))...)
}

// AsteriskLogs returns the log that may tell who has logged in to a host's Asterisk, if there is one.
func AsteriskLogs(root fs.FS) []Log {
	if log, _ := (host{root}).findLog(asteriskLog.logs); log != "" {
		return []Log{{asteriskLog.filter, log}}
	}
	return nil
}

func quote(text string) string { return `"` + strings.ReplaceAll(text, `"`, `\"`) + `"` }

// A managerLogin is a way to log in to Asterisk's manager interface.
type managerLogin struct {
	address      netip.AddrPort
	user, secret string
}

func (l managerLogin) summary() string {
	return fmt.Sprintf("Guarding Asterisk, through its manager interface at %s as user %s.", l.address, l.user)
}

func (l managerLogin) section(header, secretLine string) []string {
	return []string{
		"; From " + managerPath + ".", "[" + header + "]",
		"server = " + l.address.Addr().String(), "port = " + strconv.Itoa(int(l.address.Port())),
		"username = " + quote(l.user), secretLine,
	}
}

const callsSummary = "Watching for costly calls. It only alerts, by the log and by any mailto or webhook, and ends no call."

// callsSection names the [asmanager.NAME] to guard, if that has a name.
func callsSection(country, name string) []string {
	lines := []string{"; Alerts when too many calls are costly. It ends none.", "[calls]", "country = " + country, "action = alert"}
	if name != "" {
		lines = append(lines, "asmanager = "+name)
	}
	return lines
}

func canWrite(user *asteriskconf.Section) bool {
	return slices.ContainsFunc(user.List("write"), func(class string) bool { return class != "none" })
}

// borrowLogin picks the user who is meant for autoban, or else one who hears of failures and can do least harm.
func borrowLogin(conf asteriskconf.Manager) (managerLogin, error) {
	if !conf.Enabled() {
		return managerLogin{}, errors.New("it is not enabled in " + managerPath)
	}
	address, err := conf.Address()
	if err != nil {
		return managerLogin{}, err
	}
	fit := slices.DeleteFunc(slices.Clone(conf.Users), func(user *asteriskconf.Section) bool {
		return conf.Unfit(user, asteriskconf.Security) != nil
	})
	if len(fit) == 0 {
		return managerLogin{}, errors.New("no user in " + managerPath +
			" has a secret and read = security, may log in from this host, and has no eventfilter that hides failures")
	}
	rank := func(user *asteriskconf.Section) int {
		switch {
		case ownName.MatchString(user.Name):
			return 0
		case !canWrite(user):
			return 1
		}
		return 2
	}
	best := slices.MinFunc(fit, func(a, b *asteriskconf.Section) int { return cmp.Compare(rank(a), rank(b)) })
	return managerLogin{address, best.Name, best.Get("secret")}, nil
}
