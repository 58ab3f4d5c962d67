package fail2ban

import (
	"path/filepath"
	"regexp"
	"strings"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/hostname"
)

func (j *jailReader) readIgnored() {
	for _, word := range splitWords(j.get("ignoreip")) {
		if path, isFile := strings.CutPrefix(word, "file:"); isFile {
			j.ignoreFile(filepath.Join("/", path)) // fail2ban's server runs in the root directory.
		} else {
			j.ignore(word)
		}
	}
	if j.get("ignorecommand") != "" {
		j.idle("ignorecommand", "ignorecommand is not run")
	}
	if j.get("ignoreself") != "" && !j.flag("ignoreself") {
		j.note("ignoreself: this host is never banned")
	}
}

func (j *jailReader) ignore(word string) {
	nets, err := addrlist.Parse(word)
	switch {
	case err == nil:
		j.IgnoreNets = append(j.IgnoreNets, nets...)
	case hostname.Valid(word):
		j.IgnoreNames = append(j.IgnoreNames, word)
	case strings.HasPrefix(word, "#"):
		j.note("ignoreip: # starts no comment here, so the words after it are read as addresses and host names: write ; instead")
	default:
		j.note("ignoreip: %.80q is no address, network or host name, and spares nobody", word)
	}
}

var listComment = regexp.MustCompile(`[#;].*`)

func (j *jailReader) ignoreFile(path string) {
	text, err := j.reader.files.ReadOptional(path)
	if err != nil {
		j.idle("ignoreip", "ignoreip: %v", err)
		return
	}
	j.note("ignoreip: an edit to %s takes a reload", path)
	for _, word := range splitWords(listComment.ReplaceAllString(text, "")) {
		j.ignore(word)
	}
}
