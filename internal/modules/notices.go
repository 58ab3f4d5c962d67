package modules

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/stored"
	"autoban/internal/config"
	"autoban/internal/core/judge"
	"autoban/internal/daemon"
	"autoban/internal/output/customers"
	"autoban/internal/output/notice"
)

// Notices say whom a policy tells, and how.
type Notices struct {
	MailTo  []string
	Webhook *url.URL

	format notice.Format // empty for JSON
	chat   string
	pause  time.Duration // 0 for the default
	alerts *bool         // nil: people get them, and programs do not
}

const (
	defaultChatPause  = time.Minute
	defaultAlertAfter = 5 * time.Minute
)

func readNotices(n *Notices, s *config.Section) {
	faults := s.Faults()
	config.GetAll(s, "mailto", config.Plain, &n.MailTo, config.List(asRecipient))
	var webhook string
	s.Secret("webhook", &webhook)
	if s.Has("webhook") || s.Has("webhook_file") {
		var err error
		n.Webhook, err = config.UnlessEmpty(notice.ParseURL)(webhook)
		if err != nil {
			s.Fail("webhook", "%v", err)
		}
	}
	config.Get(s, "webhook_format", &n.format, asFormat)
	config.Get(s, "webhook_chat", &n.chat, config.Text)
	config.Get(s, "webhook_digest", &n.pause, config.Time)
	config.Get(s, "alerts", &n.alerts, config.UnlessEmpty(asOptionalBool))
	ownWebhook := s.Has("webhook") || s.Has("webhook_file") || s.Has("webhook_format") || s.Has("webhook_chat")
	switch {
	case s.Faults() > faults || !ownWebhook || n.Webhook == nil:
	case n.format == notice.Telegram && n.chat == "":
		s.FailWhole("[%s] posts to Telegram: set webhook_chat to the chat_id", s)
	case n.format != notice.Telegram && n.chat != "" && s.Has("webhook_chat"):
		s.Fail("webhook_chat", "it needs webhook_format = telegram")
	}
}

func asFormat(text string) (notice.Format, error) {
	word, err := config.OneOf(notice.Formats...)(text)
	return notice.Format(word), err
}

// subscribe adds a policy to a receiver's interests.
func (n *Notices) subscribe(interests *notice.Interests, policy string, isPerson bool) {
	interests.Policies = append(interests.Policies, policy)
	if *cmp.Or(n.alerts, &isPerson) {
		interests.Alerting = append(interests.Alerting, policy)
	}
}

// A mailing keeps its TLS apart, so that two can be compared.
type mailing struct {
	notice.Mailing
	tls config.TLS
}

func (m mailing) whole() notice.Mailing {
	m.TLS = m.tls.Config()
	return m.Mailing
}

func mailingsOf(c *Config) (mailings []mailing) {
	for _, p := range c.Policies {
		if n := c.Actions(p); len(n.MailTo) > 0 {
			own := mailing{notice.Mailing{Mail: c.mail.Mail, To: n.MailTo}, c.mail.tls}
			m := shared(&mailings, own, func(m mailing) bool { return slices.Equal(m.To, n.MailTo) })
			n.subscribe(&m.Interests, p.Name, true)
		}
	}
	return mailings
}

func webhooksOf(c *Config) (webhooks []notice.Webhook) {
	for _, p := range c.Policies {
		n := c.Actions(p)
		if n.Webhook == nil {
			continue
		}
		own := notice.Webhook{URL: n.Webhook, Format: cmp.Or(n.format, notice.JSON), Chat: n.chat, Digest: cmp.Or(n.pause, defaultChatPause)}
		w := shared(&webhooks, own, func(w notice.Webhook) bool {
			return w.URL.String() == own.URL.String() && w.Format == own.Format && w.Chat == own.Chat
		})
		w.Digest = min(w.Digest, own.Digest)
		n.subscribe(&w.Interests, p.Name, w.Format != notice.JSON)
	}
	return webhooks
}

// notices are the mailings and webhooks that all policies add up to, and the lookout that raises their alerts.
type notices struct{}

// tasks run on through a reload that leaves their settings alone, since they hold what is still to be sent.
func (notices) tasks(c *Config, p *process) (tasks []daemon.Task, _ error) {
	alerting := false
	receiver := func(name string, settings any, interests notice.Interests, run func(context.Context, notice.Inbox, *slog.Logger)) {
		alerts := p.alerts.Reader() // It is made now, so that it misses none while the tasks start.
		alerting = alerting || len(interests.Alerting) > 0
		tasks = append(tasks, daemon.Task{
			Name: name, Wants: notice.Outcomes, Acts: true, Settings: settings,
			Run: func(ctx context.Context, from daemon.Wiring) error {
				run(ctx, notice.Inbox{Feed: from.Feed, Alerts: alerts, Health: from.Health}, p.Log)
				return nil
			},
		})
	}
	for i, m := range mailingsOf(c) {
		receiver(fmt.Sprint("mail ", i+1), m, m.Interests, m.whole().Run)
	}
	for i, w := range webhooksOf(c) {
		receiver(fmt.Sprint("webhook ", i+1), w, w.Interests, w.Run)
	}
	if alerting {
		tasks = append(tasks, lookoutTask(c, p))
	}
	return tasks, nil
}

func lookoutTask(c *Config, p *process) daemon.Task {
	parts := func() map[string]notice.Part {
		parts := map[string]notice.Part{}
		for _, part := range p.Board.Conditions() {
			if part.Name == customers.OfficePart { // It has an alert of its own.
				continue
			}
			if part.Known { // One that has started afresh has not recovered yet.
				parts[part.Name] = notice.Part{Up: part.Up, Pending: part.Pending(), Detail: part.Detail, Cure: part.Cure}
			}
		}
		return parts
	}
	lookout := &notice.Lookout{
		Parts: parts, Changed: p.Board.Changed, After: cmp.Or(c.alertAfter, defaultAlertAfter),
		File: c.Beside(stored.Alerts), Alerts: &p.alerts, Log: p.Log,
	}
	return daemon.Task{
		Name: "alerts", Wants: []judge.Outcome{judge.Excused}, Acts: true, Settings: lookout.After,
		Run: func(ctx context.Context, from daemon.Wiring) error {
			lookout.Run(ctx, from.Feed)
			return nil
		},
	}
}

func (notices) probes(c *Config) (probes []Probe) {
	briefly := func(name string, try func(context.Context) (string, error)) {
		probes = append(probes, Probe{name, func(ctx context.Context) (string, error) {
			ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
			defer cancel()
			return try(ctx)
		}})
	}
	for _, m := range mailingsOf(c) {
		briefly("mailto "+strings.Join(m.To, ", "), m.whole().Check)
	}
	for _, w := range webhooksOf(c) {
		briefly("webhook "+w.URL.Host, w.Check)
	}
	return probes
}

// TestNotices lists what autoban check --notify tries. Each sends a notice to one receiver.
func (c *Config) TestNotices() (tests []Probe) {
	for _, m := range mailingsOf(c) {
		tests = append(tests, Probe{"notify " + strings.Join(m.To, ", "), m.whole().Test})
	}
	for _, w := range webhooksOf(c) {
		tests = append(tests, Probe{fmt.Sprintf("notify %s (%s)", w.URL.Host, w.Format), w.Test})
	}
	return tests
}
