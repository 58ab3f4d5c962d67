package modules

import (
	"fmt"
	"strings"

	"autoban/internal/base/plural"
	"autoban/internal/config"
	"autoban/watchers/fail2ban"
	"autoban/watchers/filter"
)

// This file has what log files and the journal share.

// readFilter tries each pattern by itself, so that an error names its line.
func (c *Config) readFilter(s *config.Section, logType fail2ban.LogType) (spec filter.Spec) {
	try := func(part filter.Spec) error {
		_, err := filter.New(part)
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
	if s.Has("filter") == (s.Has("match") || s.Has("contains")) { // Both, or neither.
		if err := try(spec); err != nil {
			s.Fail("filter", "%v", err)
		}
	}
	for _, slip := range spec.Slips() {
		s.Warn("%s", slip)
	}
	return spec
}

// recognition fails if a filter knows none of a log's lines, which is how detection dies unnoticed.
func recognition(spec filter.Spec, recognised, lines int, cure string) (string, error) {
	subject := "the filter " + spec.Name + " recognises"
	if spec.Name == "" {
		subject = "the patterns match"
	}
	if recognised == 0 {
		return "", fmt.Errorf("%s none of the last %s: %s, and try the filter with autoban scan --lines",
			subject, plural.Count(lines, "line"), cure)
	}
	found := fmt.Sprintf("%s %d of the last %s", subject, recognised, plural.Count(lines, "line"))
	if strings.HasPrefix(strings.ToLower(spec.Name), "asterisk") {
		found += "\nadvice: unless logger.conf sends the level security to this log, it shows no logins, and good callers can be jailed"
	}
	return found, nil
}
