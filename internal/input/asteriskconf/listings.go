package asteriskconf

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"autoban/internal/base/hostname"
)

// A Console runs one command of Asterisk's, and returns its output.
type Console func(ctx context.Context, command string) (string, error)

// LocalConsole asks this host's Asterisk.
func LocalConsole(ctx context.Context, command string) (string, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, 5*time.Second, errors.New("no answer within 5 s"))
	defer cancel()
	cmd := exec.CommandContext(ctx, "asterisk", "-rx", command)
	cmd.WaitDelay = time.Second
	out, err := cmd.CombinedOutput()
	if ctx.Err() != nil {
		return "", fmt.Errorf("asterisk -rx: %w", context.Cause(ctx))
	}
	if err != nil {
		said, _, _ := strings.Cut(string(out), "\n")
		return "", errors.New(strings.TrimSuffix("asterisk -rx: "+err.Error()+": "+said, ": "))
	}
	return string(out), nil
}

// listed stands in for the file of a peer that Asterisk has named.
const listed = "Asterisk's own list"

// AskPeers returns the peers that PJSIP has loaded, from wherever that was.
func AskPeers(ctx context.Context, console Console) (Peers, error) {
	l := lister{ctx: ctx, console: console}
	l.ask("core waitfullybooted") // Until then, it would list none.
	var peers Peers
	var identify *Section
	for _, row := range l.rows("identifies") {
		switch {
		case row.label == "Identify":
			identify = &Section{Name: row.name(), File: listed}
		case row.label == "Match" && identify != nil:
			peers.add(identify, row.words[:1], hostname.SIP)
		}
	}
	var objects []*Section
	for _, row := range l.rows("registrations") {
		if row.label == "" && strings.Contains(row.words[0], "/") {
			objects = append(objects, l.object("registration", row.name()))
		}
	}
	for _, row := range l.rows("aors") {
		if row.label != "Aor" || row.words[len(row.words)-1] != "0" {
			continue
		}
		// Asterisk lists fixed and registered contacts alike, and whoever has guessed a password must not become a peer.
		if aor := l.object("aor", row.words[0]); aor.Get("max_contacts") == "0" {
			objects = append(objects, aor, l.object("endpoint", aor.Name))
		}
	}
	for _, s := range objects {
		peers.add(s, pjsipValues(s), hostname.SIP)
	}
	return peers, l.err
}

// A Contact is the SIP URI at which an account has registered.
type Contact struct{ Account, URI string }

// AskContacts returns the contacts of PJSIP's accounts that may register.
func AskContacts(ctx context.Context, console Console) (contacts []Contact, err error) {
	l := lister{ctx: ctx, console: console}
	var aor string
	for _, row := range l.rows("aors") {
		switch {
		case row.label == "Aor" && row.words[len(row.words)-1] == "0":
			aor = ""
		case row.label == "Aor":
			aor = row.words[0]
		case row.label == "Contact" && aor != "":
			for _, uri := range items(l.object("aor", aor), "contact") { // The listing cuts them short.
				contacts = append(contacts, Contact{aor, uri})
			}
			aor = ""
		}
	}
	return contacts, l.err
}

// A lister reads the output of pjsip show. It asks nothing after its first error.
type lister struct {
	ctx     context.Context
	console Console
	err     error
}

func (l *lister) ask(command string) (output string) {
	if l.err == nil {
		output, l.err = l.console(l.ctx, command)
	}
	return output
}

// A row is a line of a listing, such as "Aor: trunk 0". It has at least one word.
type row struct {
	label string
	words []string
}

// name takes the object's name from NAME/ENDPOINT or NAME/URI.
func (r row) name() string {
	name, _, _ := strings.Cut(r.words[0], "/")
	return name
}

func (l *lister) rows(plural string) (rows []row) {
	_, body, _ := strings.Cut(l.ask("pjsip show "+plural), "=====\n")
	for line := range strings.Lines(body) {
		words := strings.Fields(line)
		if len(words) < 2 {
			continue
		}
		if label, ok := strings.CutSuffix(words[0], ":"); ok {
			rows = append(rows, row{label, words[1:]})
		} else {
			rows = append(rows, row{"", words})
		}
	}
	return rows
}

// object reads the table of an object's parameters. One that does not exist has none.
func (l *lister) object(kind, name string) *Section {
	s := &Section{Name: name, File: listed}
	s.set("type", kind)
	_, table, _ := strings.Cut(l.ask("pjsip show "+kind+" "+name), "ParameterValue")
	for line := range strings.Lines(table) {
		if key, value, ok := strings.Cut(line, " : "); ok {
			s.set(key, value)
		}
	}
	return s
}
