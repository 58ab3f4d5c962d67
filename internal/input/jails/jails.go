// Package jails turns fail2ban's jails, as package fail2ban reads them, into policies and the settings of watchers.
package jails

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/hostname"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/watchers/fail2ban"
	"autoban/watchers/filter"
	"autoban/watchers/journal"
	"autoban/watchers/logfile"
)

// A Jail is one of fail2ban's, with the policy that it has become.
type Jail struct {
	*fail2ban.Jail
	Policy *policies.Policy
}

var notInName = regexp.MustCompile(`[^a-z0-9_-]+`)

// PolicyName is the jail's, as far as that is allowed and free.
func PolicyName(jail string, taken func(name string) bool) string {
	const longest = 32
	base := strings.TrimLeft(notInName.ReplaceAllString(strings.ToLower(jail), "-"), "-_")
	for n, name := 2, base[:min(len(base), longest)]; ; n++ {
		if !taken(name) && name != nftstate.PortPolicy {
			return name
		}
		name = strings.TrimLeft(fmt.Sprintf("%.*s-%d", longest-4, base, n), "-")
	}
}

// Translate gives a policy a jail's limits, ports and exceptions.
func Translate(jail *fail2ban.Jail, p *policies.Policy, longest time.Duration) {
	p.Policy = ladder.Policy{
		MaxCount: jail.MaxRetry, WatchTime: jail.FindTime, JailTime: max(jail.BanTime, ladder.Forever),
		RepeatMult: 1, MaxJailTime: longest, NoParole: true, Window: true,
	}
	if jail.Idle || jail.Fault != nil {
		p.MaxCount = 0
	}
	if jail.Fault != nil { // A ban by hand needs times, and the jail's may be what is at fault.
		const usual = 10 * time.Minute
		p.WatchTime = usual
		p.JailTime = max(cmp.Or(jail.BanTime, usual), ladder.Forever)
	}
	if jail.Increments != nil {
		p.Increments = &ladder.Increments{Sentences: jail.Increments, Memory: jail.Memory}
	}
	p.Ports, p.Ignore = nil, jail.IgnoreNets
	for _, r := range jail.Ports {
		protocol := map[string]nftstate.Protocol{"tcp": nftstate.TCP, "udp": nftstate.UDP}[r.Protocol]
		p.Ports = append(p.Ports, nftstate.PortRange{Protocol: protocol, First: uint16(r.First), Last: uint16(r.Last)})
	}
	for _, name := range jail.IgnoreNames {
		p.IgnoreNames = append(p.IgnoreNames, hostname.New(name, ""))
	}
}

// LinkRecidive turns the jails that read fail2ban's own log into the policies that follow the others.
func LinkRecidive(jails []Jail) (faults error) {
recidives:
	for _, next := range jails {
		if !next.Recidive {
			continue
		}
		for _, j := range jails {
			follows, err := next.Follows(j.Jail)
			switch {
			case err != nil:
				next.Fault = err
				faults = errors.Join(faults, fmt.Errorf("jail %s is left out: %w", next.Name, err))
				continue recidives
			case !follows || j.Jail == next.Jail:
			case j.Policy.Then != nil || leadsTo(next.Policy, j.Policy):
				next.Notes = append(next.Notes, "it does not count the bans of "+j.Name+", since only one jail can follow another")
			default:
				j.Policy.Then = next.Policy
			}
		}
		if !slices.ContainsFunc(jails, func(j Jail) bool { return j.Policy.Then == next.Policy }) {
			next.Idle = true
			next.Losses = append(next.Losses, fail2ban.Loss{Key: "logpath", Text: "it reads fail2ban's own log, but no other jail's bans reach it"})
		}
	}
	return faults
}

func leadsTo(from, to *policies.Policy) bool {
	return from != nil && (from == to || leadsTo(from.Then, to))
}

// ReadsLog reports whether the jail needs a watcher.
func (j Jail) ReadsLog() bool { return j.Fault == nil && !j.Idle && !j.Recidive && !j.ByHand }

// Spec returns the jail's filter.
func (j Jail) Spec() filter.Spec {
	return filter.Spec{Name: "fail2ban:" + j.Filter.Name, Fail2ban: j.Filter}
}

// maxLag is how late a line may come for fail2ban to go by its time. A later one counts as new.
const maxLag = time.Minute

// Logs returns the settings to follow files by. Unlike other sources, a jail leaves out backlog that is older than
// its findtime, as fail2ban does.
func (j Jail) Logs(patterns ...string) logfile.Config {
	return logfile.Config{Patterns: patterns, Filter: j.Spec(), MaxLag: maxLag}
}

// Journal is Logs for a jail that reads the journal.
func (j Jail) Journal() journal.Config {
	return journal.Config{Filter: j.Spec(), Directory: j.JournalDir, MaxLag: maxLag}
}
