package modules

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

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
	all, err := fail2ban.NewReader(c.Fail2banDir, s).Jails()
	if err != nil {
		s.Fail("dir", "%v", err)
	}
	leftOut := map[string]error{}
	c.modules = append(c.modules, fail2banDir{leftOut})
	var sound []jails.Jail
	for _, jail := range all {
		if jail.Fault != nil {
			s.Warn("fail2ban's jail %s is left out: %v", jail.Name, jail.Fault)
			leftOut["fail2ban."+c.policyName(jail.Name)] = jail.Fault
			continue
		}
		j := jails.Jail{Jail: jail, Policy: c.addJailPolicy(jail)}
		sound = append(sound, j)
		c.modules = append(c.modules, Jail{j})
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
	// One that only mails must still come to a verdict, which nothing enforces.
	if jail.Idle || !jail.Drops && recipients == nil {
		p.MaxCount = 0
	}
	return p
}

// Watches describes the source.
func (j Jail) Watches() Watched {
	w := Watched{Source: j.source(), IsJail: true}
	if !j.Recidive && !j.Idle {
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
	case j.Recidive || j.Idle:
	case j.LogType == fail2ban.Journal:
		tasks, err = c.followJournal(source, j.Journal(), p)
	default:
		tasks, err = c.followFiles(source, j.Logs(j.Files...), p)
	}
	if err == nil || p.follows(source.Name) {
		return tasks, err
	}
	fault := errors.Unwrap(err)
	p.Log.Warn("fail2ban's jail "+j.Name+" is left out", "error", fault)
	return []daemon.Task{daemon.Watch(source, nil, brokenJail{fault})}, nil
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
	return []Probe{{j.source().Name, func(ctx context.Context) (string, error) {
		found, err := j.Sample(ctx)
		lines := []string{j.Describe()}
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

// tasks refuses a reload in which a slip would end a jail that runs, and lift its bans.
func (d fail2banDir) tasks(_ *Config, p *process) (_ []daemon.Task, faults error) {
	for name, fault := range d.leftOut {
		if p.follows(name) {
			faults = errors.Join(faults, fmt.Errorf("%s: %w", name, fault))
		}
	}
	return nil, faults
}

func (fail2banDir) probes(c *Config) []Probe {
	return []Probe{{"fail2ban " + c.Fail2banDir, func(context.Context) (string, error) {
		found := plural.Count(len(All[Jail](c)), "enabled jail")
		if pid := jails.ServerPID(); pid != "" {
			found += "\nwarning: fail2ban itself is still running, as process " + pid + ", and only it can lift its own bans: " +
				"import them, and then run systemctl disable --now fail2ban"
		}
		return found, nil
	}}}
}
