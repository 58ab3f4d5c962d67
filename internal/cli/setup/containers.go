package setup

import (
	"context"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/engine"
	"autoban/watchers/filter"
)

// containerPrograms gives the filter for a word in an image's name or a container's command.
var containerPrograms = map[string]string{
	"sshd": "sshd", "openssh": "sshd", "sftp": "sshd",
	"asterisk": "asterisk", "freepbx": "asterisk", "kamailio": "kamailio",
	"postfix": "postfix", "dovecot": "dovecot", "exim": "exim", "exim4": "exim", "vsftpd": "vsftpd",
	"nginx": "nginx", "openresty": "nginx", "httpd": "apache", "apache": "apache", "apache2": "apache",
	"caddy": "http", "traefik": "http", "haproxy": "http",
}

var (
	notInWord        = regexp.MustCompile(`[^a-z0-9]+`)
	notInSectionName = regexp.MustCompile(`[^a-z0-9_-]+`)
)

// OfferContainers adds a section for each running container whose program has a filter. All are switched off,
// since a container often sees only a proxy, and its program may not escape a client's line breaks.
func (d *Draft) OfferContainers(ctx context.Context, sockets []string) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for i, socket := range sockets {
		all, err := engine.New(socket).List(ctx)
		if err != nil {
			d.tell("Cannot look for containers at %s: %v.", socket, err)
		}
		for _, c := range all {
			d.offerContainer(c, socket, i > 0)
		}
	}
}

func (d *Draft) offerContainer(c engine.Container, socket string, nameSocket bool) {
	program := programOf(c)
	if !c.Running || !slices.Contains(filter.Names(), program) {
		return
	}
	lines := []string{d.freeSection(c.Name), "container = " + c.Name}
	if nameSocket {
		lines = append(lines, "socket = "+socket)
	}
	d.section(append(lines, "filter = "+program, "enabled = no")...)
	d.tell("Found the container %s: to guard it, set enabled = yes in %s.", c.Name, lines[0])
}

// programOf goes by the image's own name, and then by the program that the command or its entry point starts.
func programOf(c engine.Container) string {
	image, _, _ := strings.Cut(path.Base(c.Image), ":")
	if strings.Contains(image, "exporter") { // It is named after the server that it measures.
		return ""
	}
	names := []string{image}
	if command := strings.Fields(c.Command); len(command) > 0 {
		names = append(names, path.Base(command[0]))
		if len(command) > 1 && strings.Contains(command[0], "entrypoint") {
			names = append(names, path.Base(command[1]))
		}
	}
	for _, word := range notInWord.Split(strings.ToLower(strings.Join(names, " ")), -1) {
		if program, known := containerPrograms[word]; known {
			return program
		}
	}
	return ""
}

// freeSection returns a header that is valid, and not yet in the draft.
func (d *Draft) freeSection(container string) string {
	const maxName = 28 // which leaves room for a number
	name := notInSectionName.ReplaceAllString(strings.ToLower(container), "-")
	name = name[:min(len(name), maxName)]
	header := "[log." + name + "]"
	for n := 2; strings.Contains(d.Text, header); n++ {
		header = "[log." + name + "-" + strconv.Itoa(n) + "]"
	}
	return header
}
