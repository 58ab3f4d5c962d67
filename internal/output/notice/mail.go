package notice

import (
	"context"
	"errors"
	"log/slog"
	"net/textproto"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/health"
)

// A Mailing sends notices to some people.
type Mailing struct {
	Mail
	To []string
	Interests
}

const mailTime = 30 * time.Second

const cannotMail = "cannot send mail, and will try again"

// Run mails until the context ends.
func (m Mailing) Run(ctx context.Context, in Inbox, log *slog.Logger) {
	sending, cancel := outlive(ctx)
	defer cancel()
	// A recipient whom the server puts off gets those mails from a pacer of their own, so that the others need not wait.
	putOff := map[string]chan digest{}
	var retries sync.WaitGroup
	retry := func(recipient string, d digest) {
		if putOff[recipient] == nil {
			digests := make(chan digest)
			putOff[recipient] = digests
			part := health.New(log, "mail to "+recipient)
			send := func(ctx context.Context, d digest) error {
				err := m.send(ctx, []string{recipient}, d)
				report(part, recipient, cannotMail, err)
				return err
			}
			retries.Go(func() {
				defer part.Close()
				pacer{"mail", m.Digest, send, log.With("to", recipient)}.run(sending, digests)
			})
		}
		putOff[recipient] <- d
	}
	send := func(ctx context.Context, d digest) error {
		err := m.send(ctx, m.To, d)
		refused, partly := errors.AsType[partlySent](err)
		if !partly {
			report(in.Health, strings.Join(m.To, ", "), cannotMail, err)
			return err
		}
		var final []error
		for recipient, reason := range refused {
			if reply, ok := errors.AsType[*textproto.Error](reason); ok && reply.Code >= 500 {
				final = append(final, partlySent{recipient: reason})
			} else {
				retry(recipient, d)
			}
		}
		report(in.Health, strings.Join(m.To, ", "), "a recipient does not get a mail", errors.Join(final...))
		return nil
	}
	pacer{"mail", m.Digest, send, log}.run(sending, in.digests(ctx, m.Interests))
	for _, digests := range putOff {
		close(digests)
	}
	retries.Wait()
}

// Test mails a test notice.
func (m Mailing) Test(ctx context.Context) (found string, err error) {
	return "a test notice was handed over", m.send(ctx, m.To, digest{alerts: []Alert{newTestAlert()}})
}

func (m Mailing) send(ctx context.Context, to []string, d digest) error {
	ctx, cancel := context.WithTimeout(ctx, mailTime)
	defer cancel()
	names := make([]string, len(d.listed))
	if m.ReverseDNS {
		lookUp(ctx, d.listed, names)
	}
	e := m.envelope(ctx, to)
	return m.deliver(ctx, e, d.message(e.from, m.To, names))
}
