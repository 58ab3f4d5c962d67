package notice

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"time"
)

// A Webhook gets notices by POST. Only the host of its URL may be logged: the rest is a secret.
type Webhook struct {
	URL    *url.URL
	Format Format
	Chat   string        // Telegram's chat_id
	Digest time.Duration // the first pause between chat messages
	Interests
}

// ParseURL parses the URL of a webhook.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("write a URL that starts with https:// or http://")
	}
	return u, nil
}

// Run posts until the context ends. A program gets each notice by itself, and people get digests.
func (w Webhook) Run(ctx context.Context, in Inbox, log *slog.Logger) {
	sending, cancel := outlive(ctx)
	defer cancel()
	p := newPoster(w.URL, log.With("webhook", w.URL.Host), func(err error) {
		report(in.Health, w.URL.Host, "the webhook did not take a notice", err)
	})
	defer p.client.CloseIdleConnections()
	if w.Format == JSON {
		p.postEach(sending, p.queue(ctx, in, w.Interests))
		return
	}
	send := func(ctx context.Context, d digest) error {
		err := p.post(ctx, w.chatRequest(d))
		if isFinal(err) { // To keep the digest would hold up all later ones.
			return nil
		}
		return err
	}
	pacer{"chat", w.Digest, send, p.log}.run(sending, in.digests(ctx, w.Interests))
}

// Test posts a test notice.
func (w Webhook) Test(ctx context.Context) (found string, err error) {
	p := newPoster(w.URL, slog.New(slog.DiscardHandler), func(error) {})
	defer p.client.CloseIdleConnections()
	r := jsonRequest(postOfAlert(newTestAlert()))
	if w.Format != JSON {
		r = w.chatRequest(digest{alerts: []Alert{newTestAlert()}})
	}
	return "it took a test notice", p.post(ctx, r)
}

// Check connects to the server, or to the proxy if there is one, and posts nothing.
func (w Webhook) Check(ctx context.Context) (found string, err error) {
	proxy, err := http.ProxyFromEnvironment(&http.Request{URL: w.URL})
	if err != nil {
		return "", errors.New("the proxy in the environment is no URL")
	}
	next, found := w.URL, "the server takes connections; nothing was posted"
	if proxy != nil {
		next, found = proxy, "the proxy takes connections; nothing was posted"
	}
	dial := new(net.Dialer).DialContext
	if next.Scheme == "https" {
		dial = new(tls.Dialer).DialContext
	}
	conn, err := dial(ctx, "tcp", net.JoinHostPort(next.Hostname(), cmp.Or(next.Port(), next.Scheme)))
	if err != nil {
		return "", err
	}
	_ = conn.Close()
	return found, nil
}
