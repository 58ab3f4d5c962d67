package importer

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/internal/modules"
)

// fail2banStart tells Python's lists from JSON by their quotes.
var fail2banStart = regexp.MustCompile(`^\s*\[\s*\{\s*'`)

// readFail2ban reads what fail2ban-client banned prints, such as [{'sshd': ['192.0.2.1']}]. That has no times.
func (o Options) readFail2ban(content string) (*Batch, error) {
	var jails []map[string][]string
	if err := json.Unmarshal([]byte(pythonString.ReplaceAllStringFunc(content, asJSON)), &jails); err != nil {
		return nil, fmt.Errorf("not the whole output of fail2ban-client banned: %w", err)
	}
	never, err := spared.Read(o.Config.Spared())
	if err != nil {
		return nil, err
	}
	batch := &Batch{Format: Fail2ban}
	for _, jail := range jails {
		for _, name := range slices.Sorted(maps.Keys(jail)) {
			for _, entry := range jail[name] {
				if err := batch.skip(entry, o.takeFromJail(batch, never.Now(), name, entry)); err != nil {
					return nil, err
				}
			}
		}
	}
	return batch, nil
}

var pythonString = regexp.MustCompile(`'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"`)

// asJSON leaves Python's escapes as they are, since no address has any.
func asJSON(literal string) string {
	quoted, _ := json.Marshal(literal[1 : len(literal)-1]) // Any string can be written.
	return string(quoted)
}

func (o Options) takeFromJail(batch *Batch, never *spared.Snapshot, jail, entry string) error {
	nets, err := addrlist.Parse(strings.TrimSpace(entry))
	if err != nil {
		return err
	}
	p, err := o.policyOfJail(jail)
	if err != nil {
		return err
	}
	ruleset := o.Config.Ruleset()
	for _, net := range nets {
		if slices.ContainsFunc(never.Holding(spared.Ignored, net.Addr()), func(e *spared.Entry) bool { return e.Name == p.Name }) {
			return errors.New("it is in the ignoreip of " + p.Name)
		} else if why := never.Why(ruleset.Source(jailOf(p), net.Addr())); why != "" {
			return errors.New(why)
		}
	}
	return o.take(batch, jailOf(p), nets, o.For)
}

func (o Options) policyOfJail(name string) (*policies.Policy, error) {
	if o.Policy != nil {
		return o.Policy, nil
	}
	for _, jail := range modules.All[modules.Jail](o.Config) {
		switch {
		case jail.Name != name:
		case !jail.Drops && jail.Policy.BansNobody:
			return nil, errors.New("the jail " + name + " has no firewall action")
		case jail.Policy.BansNobody:
			return nil, errors.New("the jail " + name + " bans nobody: see autoban check")
		default:
			return jail.Policy, nil
		}
	}
	p, err := o.Config.FindPolicy(name)
	if err != nil {
		return nil, fmt.Errorf("there is no policy for the jail %.40s: choose one with --policy", name)
	}
	return p, nil
}
