package modules

import (
	"fmt"
	"slices"
	"strings"

	"autoban/internal/base/plural"
	"autoban/internal/config"
	"autoban/watchers/fail2ban"
	"autoban/watchers/filter"
)

// This file has what log files and the journal share.

var ownFilterKeys = []string{"match", "contains", "login", "address", "account", "failure"}

// readFilter tries each pattern by itself, so that an error names its line.
func (c *Config) readFilter(s *config.Section, logType fail2ban.LogType) (spec filter.Spec) {
	const anyField, anyTerm = "ip", "status=401" // They complete a part that cannot stand alone.
	sound := true
	try := func(part filter.Spec) error {
		_, err := filter.New(part)
		sound = sound && err == nil
		return err
	}
	config.Get(s, "filter", &spec.Name, func(name string) (_ string, err error) {
		rest, isFail2ban := filter.CutFail2ban(name)
		if !isFail2ban {
			return name, try(filter.Spec{Name: name})
		}
		// It is compiled only when it is to run, since every command reads the configuration.
		here, _ := s.Path(".")
		spec.Fail2ban, err = fail2ban.NewReader(c.Fail2banDir, s).Filter(rest, here, logType)
		sound = err == nil
		return name, err
	})
	config.GetAll(s, "match", config.Verbatim, &spec.Match, func(text string) ([]string, error) {
		return []string{text}, try(filter.Spec{Match: []string{text}})
	})
	config.GetAll(s, "contains", config.Verbatim, &spec.Contains, func(text string) ([]string, error) {
		return []string{text}, try(filter.Spec{Contains: []string{text}})
	})
	config.GetAll(s, "ignore", config.Verbatim, &spec.Ignore, func(text string) ([]string, error) {
		return []string{text}, try(filter.Spec{Name: "sshd", Ignore: []string{text}})
	})
	config.Get(s, "address", &spec.Address, func(field string) (string, error) {
		return field, try(filter.Spec{Address: field, Failure: []string{anyTerm}})
	})
	config.Get(s, "account", &spec.Account, func(field string) (string, error) {
		return field, try(filter.Spec{Address: anyField, Account: field, Failure: []string{anyTerm}})
	})
	config.GetAll(s, "failure", config.Verbatim, &spec.Failure, func(text string) ([]string, error) {
		return []string{text}, try(filter.Spec{Address: anyField, Failure: []string{text}})
	})
	config.GetAll(s, "login", config.Verbatim, &spec.Login, func(text string) ([]string, error) {
		if s.Has("address") || s.Has("failure") {
			return []string{text}, try(filter.Spec{Address: anyField, Login: []string{text}})
		}
		return []string{text}, try(filter.Spec{Login: []string{text}})
	})
	if sound && (spec.Fail2ban == nil || slices.ContainsFunc(ownFilterKeys, s.Has)) {
		if err := try(spec); err != nil { // The keys do not go together.
			s.Fail("filter", "%v", err)
		}
	}
	for _, slip := range spec.Slips() {
		s.Warn("%s", slip)
	}
	return spec
}

// recognition fails if a filter knows none of a log's lines, which is how detection dies unnoticed.
func recognition(spec filter.Spec, recognised, noAddress, lines int, cure string) (string, error) {
	subject := "the filter " + spec.Name + " recognises"
	switch {
	case spec.Address != "":
		subject = "the field " + spec.Address + " holds an address in"
	case spec.Name == "":
		subject = "the patterns match"
	}
	unread := noAddress > 0 && len(spec.Contains) > 0
	if unread {
		cure = "contains cannot tell the client's address in " + plural.Count(noAddress, "line") + " of JSON, so name the fields with address and failure"
	}
	if recognised == 0 {
		return "", fmt.Errorf("%s none of the last %s: %s, and try the filter with autoban scan --lines",
			subject, plural.Count(lines, "line"), cure)
	}
	found := fmt.Sprintf("%s %d of the last %s", subject, recognised, plural.Count(lines, "line"))
	if unread {
		found += "\nadvice: " + cure
	}
	if strings.HasPrefix(strings.ToLower(spec.Name), "asterisk") {
		found += "\nadvice: unless logger.conf sends the level security to this log, it shows no logins, and good callers can be jailed"
	}
	return found, nil
}
