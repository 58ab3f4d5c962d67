package notice

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/base/template"
	"autoban/internal/core/judge"
)

// A Webhook gets a POST for each notice of some policies. Only the host of its URL may be logged: the rest is a secret.
type Webhook struct {
	URL      *url.URL
	Policies []string
}

// ParseURL parses the URL of a webhook.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("write a URL that starts with https:// or http://")
	}
	return u, nil
}

const (
	maxPosts  = 1000 // the length of the queue
	postTime  = 10 * time.Second
	postTries = 3
)

// A post is the body of a request.
type post struct {
	Event    string            `json:"event"`
	Text     string            `json:"text"` // what chat servers show
	Time     string            `json:"time"`
	Host     string            `json:"host"`
	Policy   string            `json:"policy"`
	Addr     string            `json:"addr,omitempty"`
	Port     string            `json:"port,omitempty"`
	Sentence string            `json:"sentence,omitempty"`
	Until    string            `json:"until,omitempty"`
	Failures int               `json:"failures,omitempty"`
	Repeat   bool              `json:"repeat,omitempty"`
	Source   string            `json:"source,omitempty"`
	Reason   string            `json:"reason,omitempty"`
	Account  string            `json:"account,omitempty"`
	Fields   map[string]string `json:"fields,omitempty"`
}

func postOf(n *Notice) post {
	p := post{Event: n.Outcome.String(), Time: stamp(n.Time), Host: hostname(), Policy: n.Field("policy")}
	p.Text = "autoban on " + p.Host + ": " + n.headline()
	if n.Outcome == judge.Full {
		return p
	}
	p.Addr, p.Port, p.Sentence = n.Field("addr"), n.Field("port"), n.Field("sentence")
	p.Failures, p.Repeat, p.Source, p.Reason = n.Element.Note().Failures, n.Repeat, n.Field("source"), n.Field("reason")
	p.Account, p.Fields = template.Plain(n.Field("account")), map[string]string{}
	for name, value := range n.Event.Fields {
		p.Fields[name] = template.Plain(value)
	}
	if n.Element.Timeout != 0 {
		p.Until = n.Field("until")
	}
	return p
}

// Run posts notices, in order, until the context ends.
func (w Webhook) Run(ctx context.Context, feed *judge.Feed, log *slog.Logger) {
	log = log.With("webhook", w.URL.Host)
	sending, cancel := outlive(ctx)
	defer cancel()
	queue, done := make(chan *Notice, maxPosts), make(chan struct{})
	go func() {
		defer close(done)
		w.deliver(sending, queue, log)
	}()
	warnings, lost := rate.Sometimes{Interval: time.Minute}, 0
	for ctx.Err() == nil {
		select {
		case <-feed.Ready():
		case <-ctx.Done():
		}
		for _, n := range take(feed, w.Policies) {
			select {
			case queue <- n:
			default:
				lost++
				warnings.Do(func() { log.Warn("the webhook does not keep up, so notices are left out", "so_far", lost) })
			}
		}
	}
	close(queue)
	<-done
}

func (w Webhook) deliver(ctx context.Context, queue <-chan *Notice, log *slog.Logger) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: postTime, MaxResponseHeaderBytes: 64 << 10}
	defer transport.CloseIdleConnections()
	// A redirection would turn the POST into a GET.
	client := &http.Client{Transport: transport, Timeout: postTime, CheckRedirect: func(*http.Request, []*http.Request) error {
		return http.ErrUseLastResponse
	}}
	warnings, lost := rate.Sometimes{Interval: time.Minute}, 0
	for n := range queue {
		body, _ := json.Marshal(postOf(n)) // It has only strings and numbers.
		again, err := w.send(ctx, client, body)
		for try := 1; again && try < postTries && ctx.Err() == nil; try++ {
			select {
			case <-time.After(time.Duration(try*try) * time.Second):
				again, err = w.send(ctx, client, body)
			case <-ctx.Done():
			}
		}
		if err != nil {
			lost++
			warnings.Do(func() { log.Warn("the webhook did not take a notice", "error", err, "so_far", lost) })
		}
	}
}

// send posts once, and reports whether a failure is worth another try.
func (w Webhook) send(ctx context.Context, client *http.Client, body []byte) (again bool, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.URL.String(), bytes.NewReader(body))
	if err != nil {
		return false, errors.Unwrap(err)
	}
	request.Header = http.Header{"Content-Type": {"application/json"}, "User-Agent": {"autoban"}}
	response, err := client.Do(request)
	if err != nil {
		return true, errors.Unwrap(err) // The wrapper quotes the URL.
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // Then the connection can serve again.
	if code := response.StatusCode; code/100 != 2 {
		return code >= 500 || code == http.StatusTooManyRequests, fmt.Errorf("the answer is %d %s", code, http.StatusText(code))
	}
	return false, nil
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
