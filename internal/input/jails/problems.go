package jails

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"autoban/internal/base/health"
	"autoban/watchers/fail2ban"
)

// cures are by the key of a Loss. NAME stands for the name of the jail's policy.
var cures = map[string]string{
	"action": "In [policy.NAME], write the action as ban_command and unban_command, " +
		"or set drop = yes and ports for autoban's own rule, or drop = no if the jail need not ban.",
	"port":          "Write the port as a number in the jail, or set ports and drop = yes in [policy.NAME].",
	"ignorecommand": "List whom it spares in ignoreip and take ignorecommand out, or disable the jail.",
	"ignoreip":      "Make the file readable, or take it out of ignoreip.",
	"backend":       "Name the journal's directory in journalpath, or disable the jail.",
	"bantime":       "Give the jail a bantime, or disable it.",
	"logpath":       "Enable a jail for it to follow, or disable it.",
}

const apiCure = "Add an [api] section and have the proxy or the CDN ask it, as docs/proxies.md shows: the jail is then served there."

// These fit the loss of an action that is not run, and of one that banned at a CDN or a proxy.
var (
	unrunAction = regexp.MustCompile(`^the action \S+ is not run$`)
	proxyAction = regexp.MustCompile(`(?i)^the action \S*(cloudflare|nginx|netscaler|haproxy|caddy|traefik|fastly|bunny|cdn|proxy)\S* is not run$`)
)

// BannedAtProxy reports whether the jail has lost an action that banned at a CDN or a proxy.
func (j Jail) BannedAtProxy() bool {
	return slices.ContainsFunc(j.Losses, func(loss fail2ban.Loss) bool { return proxyAction.MatchString(loss.Text) })
}

// SettleAtProxy forgets the losses that the API makes up for. It does nothing for a ban in DNS.
func (j Jail) SettleAtProxy() {
	j.Losses = slices.DeleteFunc(j.Losses, func(loss fail2ban.Loss) bool {
		return unrunAction.MatchString(loss.Text) && !strings.Contains(loss.Text, "nsupdate")
	})
}

const reload = "Then run: autoban reload"

// LeftOut is the problem of a jail that cannot be read or compiled.
func LeftOut(fault error) health.Problem {
	return health.Problem{
		What: "the jail is left out, and only its running bans hold", Cause: fault, Cure: "Mend that in fail2ban's files. " + reload,
	}
}

// Problem says how the jail guards less than it did under fail2ban. It is nil if it does not.
func (j Jail) Problem() error {
	if j.Fault != nil {
		return LeftOut(j.Fault)
	}
	if len(j.Losses) == 0 {
		return nil
	}
	var causes, steps []string
	if j.BannedAtProxy() {
		steps = append(steps, apiCure, "Or else:")
	}
	for _, loss := range j.Losses {
		causes = append(causes, loss.Text)
		if cure := strings.ReplaceAll(cures[loss.Key], "NAME", j.Policy.Name); !slices.Contains(steps, cure) {
			steps = append(steps, cure)
		}
	}
	what := "the jail's bans close less than under fail2ban"
	if j.Policy.BansNobody || j.Idle {
		what = "the jail bans nobody"
	}
	return health.Problem{What: what, Cause: errors.New(strings.Join(causes, "; ")), Cure: strings.Join(append(steps, reload), " ")}
}

// Settle forgets the losses of one key, for which the user has made up in the jail's policy.
func (j Jail) Settle(key string) {
	j.Losses = slices.DeleteFunc(j.Losses, func(loss fail2ban.Loss) bool { return loss.Key == key })
}

// SharedNotes returns the notes that three jails or more have, each with the names of those jails.
func SharedNotes(all []Jail) (shared map[string]string) {
	names := map[string][]string{}
	for _, j := range all {
		for _, note := range j.Notes {
			if !slices.ContainsFunc(j.Losses, func(loss fail2ban.Loss) bool { return loss.Text == note }) {
				names[note] = append(names[note], j.Name)
			}
		}
	}
	shared = map[string]string{}
	for note, jails := range names {
		switch {
		case len(jails) < 3:
		case len(jails) == len(all):
			shared[note] = "any jail"
		default:
			shared[note] = fmt.Sprintf("%s or %s", strings.Join(jails[:len(jails)-1], ", "), jails[len(jails)-1])
		}
	}
	return shared
}
