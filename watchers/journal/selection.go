package journal

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// A Match selects the entries in which one field has one value.
type Match struct{ field, value string }

// Unit selects what a unit's processes log. A name without a type is a service's.
func Unit(name string) (Match, error) {
	// journalctl's own --unit would expand a glob only once, and miss each later instance.
	if strings.ContainsAny(name, "*?[") {
		return Match{}, fmt.Errorf("%q is a glob, which the journal cannot follow: select by identifier instead", name)
	}
	if !slices.Contains([]string{".service", ".scope", ".socket", ".mount"}, path.Ext(name)) {
		name += ".service"
	}
	return Match{"_SYSTEMD_UNIT", name}, nil
}

// Identifier selects what is logged under a name.
func Identifier(name string) Match { return Match{"SYSLOG_IDENTIFIER", name} }

// Field selects by any field, given as NAME=value.
func Field(text string) (Match, error) {
	name, value, ok := strings.Cut(text, "=")
	name = strings.TrimSpace(name)
	if !ok || !isFieldName(name) {
		return Match{}, fmt.Errorf("%q is not NAME=value with the name in capitals, such as _UID=0", text)
	}
	return Match{name, strings.TrimSpace(value)}, nil
}

func isFieldName(name string) bool {
	return name != "" && !strings.HasPrefix(name, "__") && strings.Trim(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_0123456789") == ""
}

// programSelection returns matches for the entries of the program that has these identifiers.
func programSelection(identifiers []string) (matches []Match) {
	if slices.Contains(identifiers, "postfix") {
		// Its names are open-ended, as in postfix/submission/smtpd, and journalctl matches no prefix.
		return []Match{{"SYSLOG_FACILITY", "2"}} // mail
	}
	for _, identifier := range identifiers {
		for _, dir := range []string{"", "/usr/sbin/", "/usr/local/sbin/"} { // Some log under their path.
			matches = append(matches, Identifier(dir+identifier))
		}
	}
	return matches
}

// anyOf returns journalctl's arguments for the entries that fit all terms of one of the alternatives.
func anyOf(alternatives [][]string) (args []string, err error) {
	for i, terms := range alternatives {
		if i > 0 {
			args = append(args, "+")
		}
		for _, term := range terms {
			m, err := Field(term)
			if err != nil {
				return nil, fmt.Errorf("journalmatch: %w", err)
			}
			args = append(args, m.field+"="+m.value)
		}
	}
	return args, nil
}
