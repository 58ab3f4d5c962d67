package asteriskconf

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
)

// findHidden notes the peers that no file shows, since Asterisk has them from a database or a program.
// withExec are the drivers' files that have an #exec, by the driver's main file.
func (p *Peers) findHidden(root fs.FS, dir string, withExec map[string][]string) {
	for _, s := range p.sections(root, path.Join(dir, "sorcery.conf")) {
		if strings.HasPrefix(s.Name, "res_pjsip") && s.isRealtime("identify", "registration", "aor", "endpoint") {
			p.hide("pjsip.conf", s.File, "puts peers in a database")
		}
	}
	tables := p.sections(root, path.Join(dir, "extconfig.conf"))
	for _, driver := range drivers {
		for _, s := range tables {
			if s.Name == "settings" && (s.Get(driver.file) != "" || s.Get(driver.table) != "" && driver.table != "") {
				p.hide(driver.file, s.File, "puts the peers of "+driver.file+" in a database")
			}
		}
		for _, file := range withExec[driver.file] {
			if p.runsExec(root, dir) {
				p.hide(driver.file, file, "has an #exec, which autoban does not run")
			}
		}
	}
}

func (p *Peers) hide(driverFile, file, what string) {
	cause := file + " " + what
	switch {
	case !strings.HasPrefix(driverFile, "pjsip"):
		p.Problems = append(p.Problems, fmt.Errorf("%s, and Asterisk can list only PJSIP's peers: whitelist the others", cause))
	case p.Hidden == "":
		p.Hidden = cause
	}
}

func (p *Peers) runsExec(root fs.FS, dir string) bool {
	return slices.ContainsFunc(p.sections(root, path.Join(dir, "asterisk.conf")), func(s *Section) bool {
		return s.Name == "options" && meansYes(s.Get("execincludes"))
	})
}

// sections reads a file that need not exist.
func (p *Peers) sections(root fs.FS, name string) []*Section { return p.file(root, name).Sections }

func (p *Peers) file(root fs.FS, name string) File {
	file, err := Read(root, name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		p.Problems = append(p.Problems, err)
	}
	p.Patterns = append(p.Patterns, file.Patterns...)
	p.Problems = append(p.Problems, file.Skipped...)
	return file
}

// isRealtime reads lines of sorcery.conf such as aor = realtime,ps_aors. Options may follow the type, after a slash.
func (s *Section) isRealtime(types ...string) bool {
	return slices.ContainsFunc(s.settings, func(line setting) bool {
		kind, _, _ := strings.Cut(line.key, "/")
		return slices.Contains(types, kind) && strings.HasPrefix(line.value, "realtime")
	})
}

// HasRealtimeContacts reports whether PJSIP keeps its registered phones in a database.
func HasRealtimeContacts(root fs.FS, dir string) bool {
	file, _ := Read(root, path.Join(dir, "sorcery.conf")) // Asterisk needs none.
	return slices.ContainsFunc(file.Sections, func(s *Section) bool { return s.Name == "res_pjsip" && s.isRealtime("contact") })
}
