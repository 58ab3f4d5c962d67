package filter

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// byField is the grammar that users write for lines of JSON.
type byField struct {
	address, account string
	failures, logins []condition
	line             object
}

// A condition holds if all its terms do.
type condition []term

type term struct {
	field string
	value string
	re    *regexp.Regexp // nil if the field must equal the value
}

const reasonFields = "failure"

func newByField(spec Spec) (*byField, error) {
	switch {
	case spec.Address == "":
		return nil, errors.New("failure and account are for lines of JSON: give address too, with the field that holds the client's address")
	case len(spec.Match)+len(spec.Contains) > 0:
		return nil, errors.New("address reads JSON by field: say what counts with failure, not with match or contains")
	case len(spec.Failure)+len(spec.Login) == 0:
		return nil, errors.New("address needs a failure or a login, such as failure = status=401")
	}
	for _, name := range []string{spec.Address, spec.Account} {
		if strings.ContainsAny(name, " \t=~<>") {
			return nil, fmt.Errorf("`%s` is not the name of one field, such as client.ip", name)
		}
	}
	failures, err := parseConditions("failure", spec.Failure)
	if err != nil {
		return nil, err
	}
	logins, err := parseConditions("login", spec.Login)
	if err != nil {
		return nil, err
	}
	return &byField{address: spec.Address, account: spec.Account, failures: failures, logins: logins}, nil
}

func parseConditions(key string, texts []string) (conditions []condition, err error) {
	for _, text := range texts {
		var c condition
		for rest := strings.TrimSpace(text); rest != "" || c == nil; rest = strings.TrimSpace(rest) {
			var t term
			t, rest, err = cutTerm(rest)
			if err != nil {
				return nil, fmt.Errorf("%s `%s`: %w", key, text, err)
			}
			c = append(c, t)
		}
		conditions = append(conditions, c)
	}
	return conditions, nil
}

// termSyntax has the field, the sign, and the value in double quotes, single quotes or none.
var termSyntax = regexp.MustCompile(`^([^\s=~!<>"']+)([=~])(?:"(.*?)"|'(.*?)'|([^\s"'=~]\S*)?)(?:\s|$)`)

func cutTerm(text string) (t term, rest string, err error) {
	parts := termSyntax.FindStringSubmatch(text)
	if parts == nil {
		first, _, _ := strings.Cut(text, " ")
		return t, "", fmt.Errorf(`%q is not FIELD=VALUE or FIELD~REGEXP; put a value with spaces in quotes, as in message~"^Login failed"`, first)
	}
	t = term{field: parts[1], value: parts[3] + parts[4] + parts[5]}
	rest = text[len(parts[0]):]
	if parts[2] == "=" {
		return t, rest, nil
	}
	if strings.Contains(t.value, addrToken) {
		return t, "", fmt.Errorf("the address comes from its own field: write \\S+ for %s", addrToken)
	}
	if _, err := parsePattern(t.value); err != nil {
		return t, "", err
	}
	t.re, err = regexp.Compile(expand(t.value))
	return t, rest, err
}

func (b *byField) fields() (names []string) {
	for _, t := range slices.Concat(slices.Concat(b.failures, b.logins)...) {
		if t.re != nil {
			names = appendGroups(names, t.re)
		}
	}
	return names
}

func (b *byField) read(m *message) outcome {
	if !b.line.read(m) {
		return foreign
	}
	addr := socketAddress(b.line.field(b.address))
	if c := b.firstThatHolds(b.failures); c != nil {
		account := b.describe(m, c)
		return b.line.confirm(m, m.failed(addr, account, m.ownReason(reasonFields)))
	}
	if c := b.firstThatHolds(b.logins); c != nil {
		return b.line.confirm(m, m.loggedIn(addr, b.describe(m, c)))
	}
	if addr.IsValid() {
		return nothing
	}
	return foreign
}

func (b *byField) firstThatHolds(conditions []condition) condition {
	for _, c := range conditions {
		if !slices.ContainsFunc(c, b.fails) {
			return c
		}
	}
	return nil
}

func (b *byField) fails(t term) bool {
	value := b.line.field(t.field)
	switch {
	case value == nil:
		return true
	case t.re != nil:
		return !t.re.Match(value)
	}
	return string(value) != t.value
}

// describe gives the message the named groups of a condition that holds, and returns the account.
func (b *byField) describe(m *message, c condition) (account []byte) {
	for _, t := range c {
		if t.re == nil || t.re.NumSubexp() == 0 {
			continue
		}
		value := b.line.field(t.field)
		if named := m.takeGroups(t.re, value, t.re.FindSubmatchIndex(value)); named != nil {
			account = named
		}
	}
	if account != nil || b.account == "" {
		return account
	}
	value := b.line.find(b.account)
	if string(value) == "null" || string(value) == "false" {
		return nil
	}
	return b.line.decode(value)
}
