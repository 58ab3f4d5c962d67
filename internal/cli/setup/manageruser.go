package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/user"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"autoban/internal/input/asteriskconf"
)

const (
	managerPath = asteriskconf.DefaultDir + "/manager.conf"
	freePBXPath = asteriskconf.DefaultDir + "/manager_custom.conf"
	debianPath  = asteriskconf.DefaultDir + "/manager.d/autoban.conf"
)

// ownName matches the users that are meant for autoban.
var ownName = regexp.MustCompile(`^autoban\d*$`)

// freeName returns a name that is no user's or template's, since a second section would change the first.
func freeName(conf asteriskconf.Manager) string {
	name := "autoban"
	isTaken := func(s *asteriskconf.Section) bool { return strings.EqualFold(s.Name, name) }
	for n := 2; slices.ContainsFunc(conf.Sections, isTaken); n++ {
		name = "autoban" + strconv.Itoa(n)
	}
	return name
}

// userHead is the start of a user that init adds. A later run knows its own work by it.
func userHead(l managerLogin, classes ...string) string {
	return fmt.Sprintf("; Added by autoban init.\n[%s]\nsecret = %s\nread = %s\n",
		l.user, strings.ReplaceAll(l.secret, ";", `\;`), strings.Join(classes, ","))
}

// addUser plans a user who gives no orders, and logs in from this host alone.
func (p *PBXPlan) addUser() error {
	general, err := p.switchOn()
	if err != nil {
		return err
	}
	text := general + userHead(p.login, p.classes...) + "write =\ndeny = 0.0.0.0/0.0.0.0\ndeny = ::/0\n" +
		"permit = " + asteriskconf.ClientAddr(p.login.address.Addr()).String() + "\n"
	private, err := newFileAccess()
	if err != nil {
		return err
	}
	target := p.userFile()
	p.intend("add the user %s to %s", p.login.user, target)
	if existing, err := accessOf(target); err == nil && existing.isPublic() {
		// The mode is not ours to change, and everybody could read the secret there.
		own := unusedPath(asteriskconf.DefaultDir+"/manager_autoban", ".conf")
		p.pbxEdits = append(p.pbxEdits, &fileEdit{path: own, after: text, create: &private})
		text = "; Added by autoban init. Its user is in a file that not everybody can read.\n#tryinclude " + path.Base(own) + "\n"
	}
	edit, err := appendTo(target, text, asteriskconf.DefaultDir, private)
	p.pbxEdits = append(p.pbxEdits, edit)
	return err
}

// switchOn returns the lines that enable a manager which nobody has set up: Asterisk's sample has it off, with no users.
func (p *PBXPlan) switchOn() (string, error) {
	if p.conf.Enabled() {
		return "", nil
	}
	if len(p.conf.Users) > 0 {
		return "", errSwitchedOff
	}
	text := "; Added by autoban init. These lines override those in any [general] above.\n[general]"
	if p.conf.General.Name != "" {
		text += "(+)"
	}
	text += "\nenabled = yes\n"
	if bound, _ := p.conf.Bound(); bound.Addr().IsUnspecified() {
		text += "bindaddr = " + netip.AddrPortFrom(asteriskconf.Loopback, bound.Port()).String() + "\n"
	}
	p.intend("switch the manager interface on, at %s", p.login.address)
	return text + "\n", nil
}

var errSwitchedOff = errors.New("the manager interface is switched off in " + managerPath + ", and switching it on would let its users in: " +
	"set enabled = yes and bindaddr = 127.0.0.1 in [general] yourself, and try again")

// userFile returns the file that the distribution keeps for users of one's own.
func (p *PBXPlan) userFile() string {
	for _, file := range []string{freePBXPath, debianPath} {
		included := slices.ContainsFunc(p.conf.Patterns, func(pattern string) bool {
			matches, _ := path.Match(pattern, file) // A bad pattern includes nothing.
			return matches
		})
		if _, err := os.Stat(path.Dir(file)); included && err == nil {
			return file
		}
	}
	return managerPath
}

// newFileAccess lets Asterisk read a new file, and no stranger.
func newFileAccess() (access, error) {
	model, err := accessOf(managerPath)
	if errors.Is(err, fs.ErrNotExist) {
		model, err = accessOf(asteriskconf.DefaultDir)
		model.mode &= 0o644
	}
	// Asterisk may be reading its files only because everybody can.
	if gid, known := asteriskGroup(); known && model.isPublic() && model.gid != gid {
		model.gid, model.mode = gid, 0o640
	}
	return model.private(), err
}

// asteriskGroup returns the group that asterisk.conf has Asterisk run in, or else that of the user whom packages make.
func asteriskGroup() (gid int, known bool) {
	userName, groupName := asteriskconf.RunsAs(os.DirFS("/"), asteriskconf.DefaultDir)
	var id string
	if account, err := user.Lookup(cmp.Or(userName, "asterisk")); err == nil {
		id = account.Gid
	}
	if group, err := user.LookupGroup(groupName); err == nil {
		id = group.Gid
	}
	gid, err := strconv.Atoi(id)
	return gid, err == nil
}

func unusedPath(stem, ending string) string {
	name := stem + ending
	for n := 2; ; n++ {
		if _, err := os.Lstat(name); err != nil {
			return name
		}
		name = stem + strconv.Itoa(n) + ending
	}
}

// useUser plans to log in as a user that exists. It adds the right to read calls only to one that is as init wrote it.
func (p *PBXPlan) useUser(u *asteriskconf.Section) error {
	if !p.conf.Enabled() {
		return errSwitchedOff
	}
	if err := p.conf.Unfit(u, asteriskconf.Security); err != nil {
		return err
	}
	unfit := p.conf.Unfit(u, asteriskconf.Call)
	if unfit == nil || !slices.Contains(p.classes, asteriskconf.Call) {
		return nil
	}
	before, err := os.ReadFile(u.File)
	if err != nil {
		return err
	}
	after := strings.Replace(string(before), userHead(p.login, asteriskconf.Security), userHead(p.login, p.classes...), 1)
	if after == string(before) || len(u.All("read")) > 1 || asteriskconf.Filters(u, asteriskconf.Call) {
		return unfit
	}
	p.intend("let the user %s read calls", u.Name)
	p.pbxEdits = append(p.pbxEdits, &fileEdit{path: u.File, before: string(before), after: after, copyDir: asteriskconf.DefaultDir})
	return nil
}
