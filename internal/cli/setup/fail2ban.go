package setup

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"autoban/internal/base/textfile"
	"autoban/watchers/fail2ban"
)

// addFail2ban switches the section on only if fail2ban is in use and every jail can run.
// The services that those guard then need no source of ours.
func (d *Draft) addFail2ban(h host) {
	jails, err := fail2ban.NewReader(fail2ban.DefaultDir, h).Jails()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.tell("Found fail2ban, but cannot read its jails: %v", err)
	}
	if len(jails) == 0 {
		return
	}
	const remark = "; Runs the enabled jails in " + fail2ban.DefaultDir + ". autoban check says what is not carried over."
	d.hasSource = true
	if !h.usesFail2ban() {
		d.section(remark, "[fail2ban]", "enabled = no")
		d.tell("Found jails of a fail2ban that is not in use: to run them, set enabled = yes in [fail2ban].")
		return
	}
	var names, filters []string
	for _, jail := range jails {
		if why := h.obstacle(jail); why != "" {
			d.section(remark, "[fail2ban]", "enabled = no")
			d.tell("Found fail2ban's jail %s, but %s. To run its jails, mend that and set enabled = yes in [fail2ban].", jail.Name, why)
			return
		}
		names = append(names, jail.Name)
		if jail.Drops && !jail.Idle && !jail.ByHand {
			filters = append(filters, jail.Filter.Name)
		}
	}
	d.guards, d.jailed = d.guards || len(filters) > 0, filters
	d.section(remark, "[fail2ban]")
	d.tell("Running fail2ban's jails: %s. Once autoban runs, import fail2ban's bans and stop it.", strings.Join(names, ", "))
}

// usesFail2ban reports whether it runs, or starts at boot.
func (h host) usesFail2ban() bool {
	_, runs := h.stat("/run/fail2ban/fail2ban.pid")
	_, starts := h.stat("/etc/systemd/system/multi-user.target.wants/fail2ban.service")
	return runs || starts
}

func (h host) obstacle(jail *fail2ban.Jail) string {
	exists := func(pattern string) bool {
		paths, _ := fs.Glob(h.root, strings.TrimPrefix(pattern, "/")) // A bad pattern matches nothing.
		return len(paths) > 0
	}
	switch {
	case jail.Fault != nil:
		return "it cannot be read (" + jail.Fault.Error() + ")"
	case jail.LogType == fail2ban.File && !jail.Recidive && !jail.ByHand && !slices.ContainsFunc(jail.Files, exists):
		return "not its log"
	}
	return ""
}

// ReadOptional implements fail2ban.Files.
func (h host) ReadOptional(name string) (string, error) {
	f, err := h.root.Open(strings.TrimPrefix(path.Clean(name), "/"))
	if err != nil {
		return "", err
	}
	defer f.Close()
	return textfile.Read(f)
}

// Glob implements fail2ban.Files.
func (h host) Glob(dir, pattern string) ([]string, error) {
	paths, err := fs.Glob(h.root, strings.TrimPrefix(path.Join(dir, "[^.]"+pattern), "/"))
	for i := range paths {
		paths[i] = "/" + paths[i]
	}
	return paths, err
}
