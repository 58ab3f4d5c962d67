package modules

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"autoban/internal/base/health"
	"autoban/internal/base/plural"
	"autoban/internal/config"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/internal/input/jails"
	"autoban/watchers"
	"autoban/watchers/fail2ban"
)

// A Jail is one of fail2ban's, with the source and the policy that it has become.
type Jail struct{ jails.Jail }

// fail2banDir is the module of the [fail2ban] section as a whole.
type fail2banDir struct{}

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
	all, err := fail2ban.NewReader(c.Fail2banDir, s).Jails()
	if err != nil {
		s.Fail("dir", "%v", err)
	}
	c.modules = append(c.modules, fail2banDir{})
	var sound []jails.Jail
	for _, jail := range all {
		// One that is left out has its policy too, or its running bans would lose their rule.
		j := jails.Jail{Jail: jail, Policy: c.addJailPolicy(jail)}
		c.modules = append(c.modules, Jail{j})
		if jail.Fault != nil {
			c.Repeated = append(c.Repeated, s.Warn("fail2ban's jail %s is left out: %v", jail.Name, jail.Fault))
			continue
		}
		sound = append(sound, j)
	}
	if err := jails.LinkRecidive(sound); err != nil {
		s.Warn("fail2ban's %v", err)
	}
}

func (c *Config) policyName(jail string) string {
	return jails.PolicyName(jail, func(name string) bool {
		_, err := c.FindPolicy(name)
		return err == nil
	})
}

// addJailPolicy takes only limits of size and notices from [autoban]. Its other keys could make a jail stricter.
func (c *Config) addJailPolicy(jail *fail2ban.Jail) *policies.Policy {
	p := c.addPolicy(c.policyName(jail.Name))
	jails.Translate(jail, p, config.Longest)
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
	return p
}

// settleJail runs once it is known what a [policy] section has made of the jail.
func (c *Config) settleJail(j Jail) {
	p, section := j.Policy, c.drafts[j.Policy].section
	enforced := len(c.Actions(p).Targets()) > 0
	// With drop = no, the user has said that the jail need not ban.
	if c.HasAPI() && j.BannedAtProxy() && (section == nil || !section.Has("drop") || !p.NoDrop) {
		p.AtProxy = true
	}
	if p.AtProxy {
		j.SettleAtProxy()
	}
	// One that only mails must still come to a verdict, which nothing enforces.
	if !j.Drops && j.MailTo == nil && section == nil && !p.AtProxy {
		p.MaxCount = 0
	}
	p.BansNobody = p.MaxCount == 0 || p.NoDrop && !enforced && !p.AtProxy
	if section == nil {
		return
	}
	if enforced || section.Has("drop") {
		j.Settle("action")
	}
	if p.NoDrop && (enforced || section.Has("drop")) || !p.NoDrop && section.Has("ports") {
		j.Settle("port")
	}
}

// Watches describes the source.
func (j Jail) Watches() Watched {
	w := Watched{Source: j.source(), IsJail: true}
	if j.ReadsLog() {
		w.Filter, w.Files = new(j.Spec()), j.Files
	}
	return w
}

func (j Jail) source() daemon.Source {
	return daemon.Source{Name: "fail2ban." + j.Policy.Name, Policy: j.Policy.Name}
}

// tasks refuses a reload only if that would end a jail which works. Any other is left out, as at a start.
func (j Jail) tasks(c *Config, p *process) (tasks []daemon.Task, err error) {
	source := j.source()
	switch {
	case j.Fault != nil && p.follows(source.Name):
		return nil, fmt.Errorf("%s: %w", source.Name, j.Fault)
	case !j.ReadsLog():
	case j.LogType == fail2ban.Journal:
		tasks, err = c.followJournal(source, j.Journal(), p)
	default:
		tasks, err = c.followFiles(source, j.Logs(j.Files...), p)
	}
	if err != nil && p.follows(source.Name) {
		return nil, err
	}
	if err != nil {
		fault := errors.Unwrap(err)
		p.Log.Warn("fail2ban's jail "+j.Name+" is left out", "error", fault)
		tasks = []daemon.Task{daemon.Watch(source, nil, brokenJail{jails.LeftOut(fault)})}
	}
	if problem := j.Problem(); problem != nil {
		tasks = append(tasks, j.problemTask(problem, p))
	}
	return tasks, nil
}

// problemTask keeps a problem in autoban status until a reload has cured it.
func (j Jail) problemTask(problem error, p *process) daemon.Task {
	name := "jail " + j.Name
	return daemon.Task{Name: name, Settings: problem.Error(), Run: func(ctx context.Context, _ daemon.Wiring) error {
		part := health.New(p.Log, name)
		defer part.Close()
		part.Set(problem)
		<-ctx.Done()
		return nil
	}}
}

// follows reports whether a jail's watcher is running. A brokenJail has no settings.
func (p *process) follows(source string) bool { return p.Tasks()[source].Settings != nil }

// A brokenJail is a source that stays down, so that status tells of it while the other jails run.
type brokenJail struct{ fault error }

func (b brokenJail) Run(ctx context.Context, sink watchers.Sink) error {
	watchers.SetDown(sink, b.fault)
	<-ctx.Done()
	return nil
}

func (j Jail) probes(c *Config) []Probe {
	if j.Fault != nil {
		return nil // It is among the faults of the configuration.
	}
	return []Probe{{j.source().Name, func(ctx context.Context) (string, error) {
		found, err := j.Sample(ctx)
		lines, shared := []string{j.Describe()}, c.sharedNotes()
		for _, note := range j.Notes {
			if shared[note] == "" {
				lines = append(lines, "not carried over: "+note)
			}
		}
		names := describeNames(ctx, c, j.Policy.IgnoreNames)
		for _, name := range j.Policy.IgnoreNames {
			lines = append(lines, "ignores "+name.Host+": "+names[name])
		}
		if err != nil {
			return "", fmt.Errorf("%w\n%s", err, strings.Join(append(j.warning(), lines...), "\n"))
		}
		return strings.Join(slices.Concat(j.warning(), []string{found}, lines), "\n"), nil
	}}}
}

// warning returns the lines with which check starts on a jail that does not guard its service.
func (j Jail) warning() []string {
	if problem, ok := errors.AsType[health.Problem](j.Problem()); ok {
		return []string{"warning: " + problem.Error(), problem.Cure}
	}
	if j.Policy.BansNobody {
		return []string{"warning: the jail bans nobody"}
	}
	return nil
}

// sharedNotes are told once, for all the jails that have them.
func (c *Config) sharedNotes() map[string]string { return jails.SharedNotes(c.soundJails()) }

func (c *Config) soundJails() (sound []jails.Jail) {
	for _, j := range All[Jail](c) {
		if j.Fault == nil {
			sound = append(sound, j.Jail)
		}
	}
	return sound
}

func (fail2banDir) tasks(*Config, *process) ([]daemon.Task, error) { return nil, nil }

func (fail2banDir) probes(c *Config) []Probe {
	return []Probe{{"fail2ban " + c.Fail2banDir, func(context.Context) (string, error) {
		found := plural.Count(len(All[Jail](c)), "enabled jail")
		shared := c.sharedNotes()
		for _, note := range slices.Sorted(maps.Keys(shared)) {
			found += "\nnot carried over in " + shared[note] + ": " + note
		}
		if pid := jails.ServerPID(); pid != "" {
			found += "\nwarning: fail2ban itself is still running, as process " + pid + ", and only it can lift its own bans: " +
				"import them, and then run systemctl disable --now fail2ban"
		}
		return found, nil
	}}}
}
