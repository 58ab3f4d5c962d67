// Package api_test tests the API for proxies, with real proxies and a real bouncer.
package api_test

import (
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	address    = "127.0.0.1:9839"
	key        = "CHANGE-ME" // as in the manual
	postedForm = "user=alice"
	section    = "[api]\nkey = " + key
)

// serving returns a node whose daemon answers on the default address.
func serving(t *testing.T, sections ...string) (*rig.Node, *rig.Process) {
	n := rig.NewNode(t)
	n.Configure(append([]string{rig.NoSource, section}, sections...)...)
	return n, start(n)
}

func start(n *rig.Node) *rig.Process {
	daemon := n.Daemon()
	newClient(n).awaitUp()
	return daemon
}

// A client keeps its connection, unless the transport is told not to.
type client struct {
	t         testing.TB
	transport *http.Transport
	base      string
	header    http.Header
}

func newClient(n *rig.Node) *client {
	return clientOn(n.T, n.Host, "tcp", address).with("X-Api-Key", key)
}

func clientOn(t testing.TB, h *rig.Host, network, address string) *client {
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return h.DialContext(ctx, network, address)
	}}
	t.Cleanup(transport.CloseIdleConnections)
	return &client{t, transport, "http://localhost", http.Header{}}
}

// with returns a client on the same connection that sends one more header.
func (c *client) with(name, value string) *client {
	other := *c
	other.header = c.header.Clone()
	other.header.Set(name, value)
	return &other
}

// do returns 0 and the error if there is no answer.
func (c *client) do(method, path string) (status int, body string) {
	var form io.Reader
	if method == http.MethodPost {
		form = strings.NewReader(postedForm)
	}
	return c.send(method, path, form)
}

func (c *client) send(method, path string, form io.Reader) (status int, body string) {
	request, err := http.NewRequest(method, c.base+path, form)
	if err != nil {
		return 0, err.Error()
	}
	request.Header = c.header
	response, err := (&http.Client{Transport: c.transport, Timeout: rig.Patience}).Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(content)
}

func (c *client) status(path string) int {
	status, _ := c.do(http.MethodGet, path)
	return status
}

func (c *client) expect(path string, want int) {
	c.t.Helper()
	if status, body := c.do(http.MethodGet, path); status != want {
		c.t.Fatalf("%s with %v: %d %s, want %d", path, c.header, status, body, want)
	}
}

func (c *client) get(path string) string {
	c.t.Helper()
	status, body := c.do(http.MethodGet, path)
	if status != http.StatusOK {
		c.t.Fatalf("%s: %d %s", path, status, body)
	}
	return body
}

func (c *client) awaitUp() {
	c.t.Helper()
	rig.Eventually(c.t, "the API answers", func() bool { return c.status("/health") == http.StatusOK })
	c.transport.CloseIdleConnections()
}

func (c *client) refuses(addrs ...string) {
	c.t.Helper()
	for _, addr := range addrs {
		c.expect("/check?ip="+addr, http.StatusForbidden)
	}
}

func (c *client) admits(addrs ...string) {
	c.t.Helper()
	for _, addr := range addrs {
		c.expect("/check?ip="+addr, http.StatusNoContent)
	}
}

// await waits until a function returns just some networks, in any order.
func await(t testing.TB, what string, got func() []string, want []string) {
	t.Helper()
	var last []string
	defer func() {
		if t.Failed() {
			t.Logf("%s had %v", what, last[:min(len(last), 50)])
		}
	}()
	want = slices.Sorted(slices.Values(want))
	rig.Eventually(t, what+" has "+strings.Join(want[:min(len(want), 50)], " "), func() bool {
		last = slices.Sorted(slices.Values(got()))
		return slices.Equal(last, want)
	})
}

func (c *client) awaitList(want ...string) {
	c.t.Helper()
	await(c.t, "the list", func() []string {
		_, body := c.do(http.MethodGet, "/list.txt")
		return strings.Fields(body)
	}, want)
}

type decision struct {
	ID                                             int
	Origin, Scenario, Type, Scope, Value, Duration string
}

func (d decision) left(t testing.TB) time.Duration {
	left, err := time.ParseDuration(d.Duration)
	rig.Check(t, err)
	return left
}

type changes struct{ New, Deleted []decision }

// A bouncer applies the stream as Traefik's does, and lets nothing expire by itself, as Caddy's does.
type bouncer struct {
	*client
	started bool
	bans    map[string]decision
}

func newBouncer(n *rig.Node, keepsConnection bool) *bouncer {
	b := &bouncer{client: newClient(n), bans: map[string]decision{}}
	b.transport.DisableKeepAlives = !keepsConnection
	return b
}

func (b *bouncer) poll() changes {
	b.t.Helper()
	path := "/v1/decisions/stream"
	if !b.started {
		path += "?startup=true"
	}
	b.started = true
	answer := rig.Decode[changes](b.t, b.get(path))
	fresh := map[string]bool{}
	for _, d := range answer.New {
		b.bans[d.Value] = d
		fresh[d.Value] = true
	}
	for _, d := range answer.Deleted {
		if fresh[d.Value] {
			b.t.Errorf("%s is both new and deleted", d.Value)
		}
		delete(b.bans, d.Value)
	}
	return answer
}

func (b *bouncer) await(want ...string) {
	b.t.Helper()
	await(b.t, "the bouncer", func() []string {
		b.poll()
		return slices.Collect(maps.Keys(b.bans))
	}, want)
}
