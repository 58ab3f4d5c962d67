package notice

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/health"
	"autoban/internal/base/template"
	"autoban/internal/core/judge"
)

const (
	maxPosts  = 1000 // the length of the queue
	postTries = 3

	maxPostedAccounts = 100
)

// A post is the body of a request in the format JSON.
type post struct {
	Event    string            `json:"event"`
	Text     string            `json:"text"` // what chat servers show
	Time     string            `json:"time"`
	Host     string            `json:"host"`
	Policy   string            `json:"policy,omitempty"`
	Addr     string            `json:"addr,omitempty"`
	Port     string            `json:"port,omitempty"`
	Sentence string            `json:"sentence,omitempty"`
	Until    string            `json:"until,omitempty"`
	Failures int               `json:"failures,omitempty"`
	Repeat   bool              `json:"repeat,omitempty"`
	Source   string            `json:"source,omitempty"`
	Reason   string            `json:"reason,omitempty"`
	Account  string            `json:"account,omitempty"`
	Customer bool              `json:"customer,omitempty"`
	Accounts []string          `json:"accounts,omitempty"` // that log in from there
	Fields   map[string]string `json:"fields,omitempty"`
	Part     string            `json:"part,omitempty"`
	Since    string            `json:"since,omitempty"`
	Detail   string            `json:"detail,omitempty"`
	Cure     string            `json:"cure,omitempty"`
}

func postOf(n *Notice) post {
	p := post{Event: n.Outcome.String(), Text: titled(n.headline()), Time: stamp(n.Time), Host: hostname(), Policy: n.Field("policy")}
	if n.Outcome == judge.Full {
		return p
	}
	p.Addr, p.Port, p.Sentence = n.Field("addr"), n.Field("port"), n.Field("sentence")
	p.Failures, p.Repeat, p.Source, p.Reason = n.Element.Note().Failures, n.Repeat, n.Field("source"), n.Field("reason")
	p.Account, p.Fields = template.Plain(n.Field("account")), map[string]string{}
	for name, value := range n.Event.Fields {
		p.Fields[name] = template.Plain(value)
	}
	p.Customer = n.Customer
	for _, name := range n.Accounts[:min(len(n.Accounts), maxPostedAccounts)] {
		p.Accounts = append(p.Accounts, template.Plain(name))
	}
	if n.Element.Timeout != 0 {
		p.Until = n.Field("until")
	}
	return p
}

func postOfAlert(a Alert) post {
	p := post{
		Event: string(a.Kind), Text: titled(a.Headline), Time: stamp(a.time), Host: hostname(),
		Policy: a.Policy, Account: template.Plain(a.Account), Part: a.part, Detail: template.Plain(a.Detail), Cure: a.advice(),
	}
	if a.Addr.IsValid() {
		p.Addr = addrlist.Format(a.Addr)
	}
	if !a.since.IsZero() {
		p.Since = stamp(a.since)
	}
	return p
}

// queue turns what comes in into posts. It closes the channel after the last.
func (p *poster) queue(ctx context.Context, in Inbox, wanted Interests) <-chan post {
	queue := make(chan post, maxPosts)
	warnings, lost := rate.Sometimes{Interval: time.Minute}, 0
	offer := func(body post) {
		select {
		case queue <- body:
		default:
			lost++
			warnings.Do(func() {
				health.Happened(p.log, in.Health.Condition().Name+" queue", health.Because(fmt.Errorf("%d so far", lost),
					"the webhook does not keep up, so notices are left out", "Have it answer faster, or use a format that sends digests."))
			})
		}
	}
	go func() {
		defer close(queue)
		in.each(ctx, wanted, func(notices []*Notice, alerts []Alert) {
			for _, a := range alerts {
				offer(postOfAlert(a))
			}
			for _, n := range notices {
				offer(postOf(n))
			}
		})
	}()
	return queue
}

// postEach posts in order, until the queue is closed.
func (p *poster) postEach(ctx context.Context, queue <-chan post) {
	for body := range queue {
		r := jsonRequest(body)
		err := p.post(ctx, r)
		for try := 1; err != nil && !isFinal(err) && try < postTries && sleep(ctx, time.Duration(try*try)*time.Second); try++ {
			err = p.post(ctx, r)
		}
	}
}
