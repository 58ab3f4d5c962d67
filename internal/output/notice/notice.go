// Package notice tells people and programs of jailings and faults, by mail and by webhook. It owns their queues, and the
// fields that templates can use. Package modules runs each Mailing and Webhook and the Lookout, and packages enforce and announce
// fill their templates from a Notice. A receiver that hangs costs a bounded amount of memory, and delays nothing else.
package notice

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/base/template"
	"autoban/internal/core/judge"
)

// Outcomes are the verdicts that make notices. An adopted sentence makes none, since the node that passed it has sent one.
var Outcomes = []judge.Outcome{judge.Jailed, judge.Full}

// OwnFields are the fields of templates that hold nothing a remote sender wrote. The others are account,
// and the named groups of the user's patterns.
var OwnFields = []string{"addr", "family", "policy", "sentence", "seconds", "until", "failures", "source", "reason", "port", "host"}

// A Notice is a verdict with the methods that put it into words.
type Notice judge.Verdict

// Field returns the value of a template's field.
func (n *Notice) Field(name string) string {
	e := &n.Element
	switch name {
	case "addr":
		return addrlist.Format(e.Net)
	case "family":
		return Family(e.Net)
	case "policy":
		return cmp.Or(e.Set.Policy, "default")
	case "sentence":
		return duration.Term(e.Timeout)
	case "seconds":
		return strconv.FormatInt(int64((n.left()+time.Second-1)/time.Second), 10)
	case "until":
		if e.Timeout == 0 {
			return "forever"
		}
		return stamp(n.Time.Add(n.left()))
	case "failures":
		return strconv.Itoa(e.Note().Failures)
	case "source":
		return cmp.Or(n.Event.Source, e.Note().Source)
	case "reason":
		return cmp.Or(n.Event.Reason, e.Note().Reason)
	case "port":
		return e.Port.String()
	case "host":
		return hostname()
	case "account":
		return cmp.Or(n.Event.Account, n.Event.Fields[name])
	}
	return n.Event.Fields[name]
}

// Family returns ip or ip6, as in the names of nftables' families and of iptables' programs.
func Family(source netip.Prefix) string {
	if source.Addr().Is4() {
		return "ip"
	}
	return "ip6"
}

func (n *Notice) left() time.Duration { return cmp.Or(n.Element.Left, n.Element.Timeout) }

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func hostname() string {
	name, _ := os.Hostname()
	return cmp.Or(name, "localhost")
}

// headline sums up the notice in one line, which holds nothing that a remote sender wrote.
func (n *Notice) headline() string {
	if n.Outcome == judge.Full {
		return fmt.Sprintf("the jail of policy %s is full", n.Field("policy"))
	}
	if n.Harmless {
		return fmt.Sprintf("%s has reached the limit of policy %s, which bans nobody", n.Field("addr"), n.Field("policy"))
	}
	term := "ever"
	if n.Element.Timeout != 0 {
		term = n.Field("sentence")
	}
	headline := fmt.Sprintf("%s jailed for %s by policy %s", n.Field("addr"), term, n.Field("policy"))
	if n.Customer {
		return headline + ", and it is a customer"
	}
	return headline
}

func (n *Notice) cutsOffCustomer() bool { return n.Customer && !n.Harmless }

// customerAdvice names a jailed customer's accounts.
func (n *Notice) customerAdvice() string {
	if !n.cutsOffCustomer() {
		return ""
	}
	advice := "To free it: autoban unban " + n.Field("addr")
	if len(n.Accounts) == 0 {
		return advice
	}
	return "It logs in as " + template.Names(n.Accounts) + ". " + advice
}

func titled(headline string) string { return "autoban on " + hostname() + ": " + headline }

// flushTime is how long what is still unsent may take when the daemon stops.
const flushTime = 2500 * time.Millisecond

// outlive returns a context that ends flushTime after its parent.
func outlive(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	stop := context.AfterFunc(parent, func() { time.AfterFunc(flushTime, cancel) })
	return ctx, func() { stop(); cancel() }
}
