package asteriskconf

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
)

// MissingReadRight returns an error if the manager.conf in a directory has a user, with this secret, who may not read a
// class of events. The manager interface itself does not tell. A file that cannot be read gives no error.
func MissingReadRight(root fs.FS, dir, username, secret, class string) error {
	file, _ := Read(root, path.Join(dir, "manager.conf"))
	for _, s := range file.Sections {
		if s.Template || s.Name != username || s.Get("secret") != secret {
			continue
		}
		if !mayRead(s, class) {
			return fmt.Errorf("the right read = %s is missing: in %s, add %s to the read line of [%s], then run: asterisk -rx 'manager reload'",
				class, s.File, class, username)
		}
	}
	return nil
}

func mayRead(user *Section, class string) bool {
	read := user.List("read")
	return slices.Contains(read, class) || slices.Contains(read, "all")
}

// RunsAs returns the user and the group that the asterisk.conf in a directory names, if it does.
func RunsAs(root fs.FS, dir string) (user, group string) {
	file, _ := Read(root, path.Join(dir, "asterisk.conf")) // Asterisk needs none.
	if options := sectionNamed(file.Sections, "options"); options != nil {
		return options.Get("runuser"), options.Get("rungroup")
	}
	return "", ""
}
