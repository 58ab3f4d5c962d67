package modules

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/hostname"
	"autoban/internal/base/plural"
	"autoban/internal/config"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/nftstate"
	"autoban/watchers"
	"autoban/watchers/fail2ban"
	"autoban/watchers/filter"
	"autoban/watchers/journal"
	"autoban/watchers/logfile"
)

// A Jail is one of fail2ban's, with the source and the policy that it has become.
type Jail struct {
	*fail2ban.Jail
	Policy *policies.Policy

	source daemon.Source
}

// fail2banDir is the module of the [fail2ban] section as a whole.
type fail2banDir struct {
	leftOut map[string]error // by the name that each jail's source would have
}

func (c *Config) readFail2ban(s *config.Section) {
	config.Get(s, "dir", &c.Fail2banDir, func(text string) (string, error) {
		if _, err := config.Filled(text); err != nil {
			return "", err
		}
		return s.Path(text)
	})
	if s.IsBlank() {
		return
	}
	jails, err := fail2ban.NewReader(c.Fail2banDir, s).Jails()
	if err != nil {
		s.Fail("dir", "%v", err)
	}
	leftOut := map[string]error{}
	c.modules = append(c.modules, fail2banDir{leftOut})
	digest := s.Digest()
	for _, jail := range jails {
		if jail.Fault != nil {
			s.Warn("fail2ban's jail %s is left out: %v", jail.Name, jail.Fault)
			leftOut["fail2ban."+c.policyName(jail.Name)] = jail.Fault
		} else {
			p := c.addJailPolicy(jail)
			c.modules = append(c.modules, Jail{jail, p, daemon.Source{Name: "fail2ban." + p.Name, Policy: p.Name, Digest: digest}})
		}
	}
	if err := linkRecidive(All[Jail](c)); err != nil {
		s.Warn("fail2ban's %v", err)
	}
}

var notInName = regexp.MustCompile(`[^a-z0-9_-]+`)

// policyName is the jail's, as far as that is allowed and free.
func (c *Config) policyName(jail string) string {
	const longest = 32
	base := strings.TrimLeft(notInName.ReplaceAllString(strings.ToLower(jail), "-"), "-_")
	for n, name := 2, base[:min(len(base), longest)]; ; n++ {
		if _, err := c.FindPolicy(name); err != nil && name != nftstate.PortPolicy {
			return name
		}
		name = strings.TrimLeft(fmt.Sprintf("%.*s-%d", longest-4, base, n), "-")
	}
}

// addJailPolicy takes only limits of size and notices from [autoban]. Its other keys could make a jail stricter.
func (c *Config) addJailPolicy(jail *fail2ban.Jail) *policies.Policy {
	p := c.addPolicy(c.policyName(jail.Name))
	p.Policy = ladder.Policy{
		MaxCount: jail.MaxRetry, WatchTime: jail.FindTime, JailTime: max(jail.BanTime, ladder.Forever),
		RepeatMult: 1, MaxJailTime: config.Longest, NoParole: true, Window: true,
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
	draft := c.drafts[p]
	draft.section, draft.capped = nil, false
	draft.actions.Enforcement = Enforcement{drop: &jail.Drops}
	var recipients []string
	for _, text := range jail.MailTo {
		if _, err := asRecipient(text); err != nil {
			jail.Notes = append(jail.Notes, err.Error())
		} else if !slices.Contains(recipients, text) {
			recipients = append(recipients, text)
		}
	}
	if recipients != nil {
		draft.actions.MailTo = recipients
	}
	// One that only mails must still come to a verdict, which nothing enforces.
	if jail.Idle || !jail.Drops && recipients == nil {
		p.MaxCount = 0
	}
	return p
}

// linkRecidive turns the jails that read fail2ban's own log into the policies that follow the others.
func linkRecidive(jails []Jail) (faults error) {
recidives:
	for _, next := range jails {
		if !next.Recidive {
			continue
		}
		for _, j := range jails {
			follows, err := next.Follows(j.Jail)
			switch {
			case err != nil:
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
			next.Notes = append(next.Notes, "it reads fail2ban's own log, but no other jail's bans reach it, so it bans nobody")
		}
	}
	return faults
}

func leadsTo(from, to *policies.Policy) bool {
	return from != nil && (from == to || leadsTo(from.Then, to))
}

func (j Jail) spec() filter.Spec {
	return filter.Spec{Name: "fail2ban:" + j.Filter.Name, Fail2ban: j.Filter}
}

// jailMaxLag is how late a line may come for fail2ban to go by its time. A later one counts as new.
const jailMaxLag = time.Minute

// Unlike other sources, a jail leaves out backlog that is older than its findtime, as fail2ban does.
func (j Jail) tasks(c *Config, p *process) ([]daemon.Task, error) {
	if j.Recidive || j.Idle {
		return nil, nil
	}
	bookmark, maxAge, err := c.backlogOf(&j.source)
	if err != nil {
		return nil, err
	}
	var w watchers.Watcher
	if log := p.Log.With("source", j.source.Name); j.LogType == fail2ban.Journal {
		w, err = journal.New(journal.Config{
			Filter: j.spec(), Directory: j.JournalDir, Bookmark: bookmark, MaxAge: maxAge, MaxLag: jailMaxLag, Log: log,
		})
	} else {
		w, err = logfile.New(logfile.Config{
			Patterns: j.Files, Filter: j.spec(), Bookmark: bookmark, MaxAge: maxAge, MaxLag: jailMaxLag, UpSince: p.Started, Log: log,
		})
	}
	if reloading := len(p.Tasks()) > 0; err != nil && reloading {
		return nil, fmt.Errorf("%s: %w", j.source.Name, err)
	} else if err != nil {
		p.Log.Warn("fail2ban's jail "+j.Name+" is left out", "error", err)
		w = brokenJail{err}
	}
	return []daemon.Task{daemon.Watch(j.source, w)}, nil
}

// A brokenJail is a source that stays down, so that status tells of it while the other jails run.
type brokenJail struct{ fault error }

func (b brokenJail) Run(ctx context.Context, sink watchers.Sink) error {
	watchers.SetDown(sink, b.fault)
	<-ctx.Done()
	return nil
}

func (j Jail) probes(c *Config) []Probe {
	return []Probe{{j.source.Name, func(ctx context.Context) (string, error) {
		found, err := j.sample(ctx)
		lines := []string{j.describe()}
		for _, note := range j.Notes {
			lines = append(lines, "not carried over: "+note)
		}
		names := describeNames(ctx, c, j.Policy.IgnoreNames)
		for _, name := range j.Policy.IgnoreNames {
			lines = append(lines, "ignores "+name.Host+": "+names[name])
		}
		if err != nil {
			return "", fmt.Errorf("%w\n%s", err, strings.Join(lines, "\n"))
		}
		return found + "\n" + strings.Join(lines, "\n"), nil
	}}}
}

// sample does not fail on a log without a match, since many jails wait for what seldom comes.
func (j Jail) sample(ctx context.Context) (string, error) {
	switch {
	case j.Idle:
		return "reads nothing", nil
	case j.Recidive:
		return "counts the bans of other jails", nil
	case j.LogType == fail2ban.Journal:
		w, err := journal.New(journal.Config{Filter: j.spec(), Directory: j.JournalDir})
		if err != nil {
			return "", err
		}
		sample, err := w.Check(ctx)
		return fmt.Sprintf("the filter matches %d of the last %s of the journal", sample.Recognised, plural.Count(sample.Entries, "line")), err
	}
	var (
		total  logfile.Sample
		faults []error
	)
	for _, pattern := range j.Files { // For fail2ban, it is enough that one of them matches.
		w, err := logfile.New(logfile.Config{Patterns: []string{pattern}, Filter: j.spec()})
		if err != nil {
			return "", err
		}
		sample, err := w.Check()
		total.Files, total.Lines, total.Recognised = total.Files+sample.Files, total.Lines+sample.Lines, total.Recognised+sample.Recognised
		faults = append(faults, err)
	}
	found := fmt.Sprintf("the filter matches %d of the last %s of %s", total.Recognised, plural.Count(total.Lines, "line"), strings.Join(j.Files, ", "))
	if err := errors.Join(faults...); err != nil && total.Files == 0 {
		return "", err
	} else if err != nil {
		found += "\nwarning: " + err.Error()
	}
	return found, nil
}

func (j Jail) describe() string {
	p := j.Policy
	if p.MaxCount == 0 || p.NoDrop {
		return "drops nobody"
	}
	closed, length := "everything", "ever"
	if len(p.Ports) > 0 {
		closed = strings.Trim(fmt.Sprint(p.Ports), "[]")
	}
	if p.JailTime != ladder.Forever {
		length = duration.Format(p.JailTime)
	}
	text := fmt.Sprintf("after %s in %s, closes %s for %s", plural.Count(p.MaxCount, "failure"), duration.Format(p.WatchTime), closed, length)
	if p.Increments != nil {
		text += ", and the next time for " + duration.Format(p.Increments.Sentences[0])
	}
	if p.Then != nil {
		text += "; each ban counts in " + policies.Label(p.Then.Name)
	}
	return text
}

// tasks refuses a reload in which a slip would end a jail that runs, and lift its bans.
func (d fail2banDir) tasks(_ *Config, p *process) (_ []daemon.Task, faults error) {
	for name := range p.Tasks() {
		if fault := d.leftOut[name]; fault != nil {
			faults = errors.Join(faults, fmt.Errorf("%s: %w", name, fault))
		}
	}
	return nil, faults
}

func (fail2banDir) probes(c *Config) []Probe {
	return []Probe{{"fail2ban " + c.Fail2banDir, func(context.Context) (string, error) {
		found := plural.Count(len(All[Jail](c)), "enabled jail")
		if pid := fail2banPID(); pid != "" {
			found += "\nwarning: fail2ban itself is still running, as process " + pid + ", and only it can lift its own bans: " +
				"import them, and then run systemctl disable --now fail2ban"
		}
		return found, nil
	}}}
}

// fail2banPID finds a server that is not known to guard another network namespace.
func fail2banPID() string {
	ours, _ := os.Readlink("/proc/self/ns/net")
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		command, _ := os.ReadFile(dir + "/cmdline") // The process may have ended.
		words := strings.Split(string(command), "\x00")
		isServer := slices.ContainsFunc(words[:min(len(words), 3)], func(word string) bool { return strings.HasSuffix(word, "/fail2ban-server") })
		if theirs, err := os.Readlink(dir + "/ns/net"); isServer && (err != nil || theirs == ours) {
			return filepath.Base(dir)
		}
	}
	return ""
}
