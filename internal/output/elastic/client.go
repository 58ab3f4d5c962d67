// Package elastic counts attackers in Elasticsearch or OpenSearch, and ships autoban's own events there.
// It owns the connections, and the data stream with its index template. Package modules runs the Shipper,
// and hands Client.Count to the AS ban.
//
// It uses go-elasticsearch's request types on its bare transport. The library's ready-made client refuses
// OpenSearch, links in every API call, and takes minutes to compile.
package elastic

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/elastic/elastic-transport-go/v8/elastictransport"
	"github.com/elastic/go-elasticsearch/v8/esapi"
)

const maxReply = 16 << 20

// A Cluster says where Elasticsearch is and how to log in.
type Cluster struct {
	Nodes                  []*url.URL
	User, Password, APIKey string
	RootCAs                *x509.CertPool // nil for the system's
	Timeout                time.Duration  // for one request; default one minute
}

// ParseNode reads host, host:port or a URL. The scheme is for the first two.
func ParseNode(text, scheme string) (*url.URL, error) {
	bare := !strings.Contains(text, "://")
	if bare {
		text = scheme + "://" + text
	}
	u, err := url.Parse(strings.TrimRight(text, "/"))
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("write host:port, or a URL such as https://search.example.org:9200") // The text may hold a password.
	}
	if bare && u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), "9200")
	}
	return u, nil
}

// A Client is safe for concurrent use.
type Client struct {
	transport *elastictransport.Client
	base      *http.Transport
	name      string
	timeout   time.Duration
}

// New returns a client without contacting the cluster.
func New(c Cluster) (*Client, error) {
	base := http.DefaultTransport.(*http.Transport).Clone()
	base.TLSClientConfig = &tls.Config{RootCAs: c.RootCAs}
	base.IdleConnTimeout = 10 * time.Second
	transport, err := elastictransport.NewClient(
		elastictransport.WithURLs(c.Nodes...),
		elastictransport.WithTransport(base),
		elastictransport.WithUserAgent("autoban"),
		elastictransport.WithBasicAuth(c.User, c.Password),
		elastictransport.WithAPIKey(c.APIKey),
		elastictransport.WithRetry(max(2, len(c.Nodes)-1),
			http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout),
		elastictransport.WithRetryBackoff(func(attempt int) time.Duration { return time.Duration(attempt) * 100 * time.Millisecond }),
	)
	if err != nil {
		return nil, err
	}
	hosts := make([]string, len(c.Nodes))
	for i, node := range c.Nodes {
		hosts[i] = node.Host
	}
	return &Client{transport, base, "Elasticsearch at " + strings.Join(hosts, ", "), cmp.Or(c.Timeout, time.Minute)}, nil
}

// Close ends the client's connections and timers.
func (c *Client) Close() {
	_ = c.transport.Close(context.Background()) // It fails only if it is closed already.
	c.base.CloseIdleConnections()
}

// String names the cluster without any secret.
func (c *Client) String() string { return c.name }

// do sends a request, and returns the body of a successful reply.
func (c *Client) do(ctx context.Context, request esapi.Request) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	response, err := request.Do(ctx, c.transport)
	if err != nil {
		return nil, explain(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxReply+1))
	switch {
	case err != nil:
		return nil, explain(err)
	case len(body) > maxReply:
		return nil, fmt.Errorf("the reply is larger than %d MiB", maxReply>>20)
	case response.IsError():
		return nil, parseRefusal(response.StatusCode, body)
	}
	return body, nil
}

func explain(err error) error {
	_, unknownCA := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case unknownCA:
		return fmt.Errorf("%w: set elastic-ca to the file with the cluster's CA certificate", err)
	case errors.Is(err, context.DeadlineExceeded):
		return errors.New("no answer in time: if the cluster is merely slow, raise elastic-timeout")
	case errors.Is(err, io.EOF):
		return errors.New("it hung up: if it expects TLS, begin elastic-host with https://")
	}
	return err
}

// A cause is how Elasticsearch describes an error.
type cause struct {
	Type, Reason string
	CausedBy     *cause `json:"caused_by"`
}

// deepest returns the last of a chain of causes that gives a reason.
func (c cause) deepest() cause {
	found := c
	for next := c.CausedBy; next != nil; next = next.CausedBy {
		if next.Reason != "" {
			found = *next
		}
	}
	return found
}

// String leaves out the middle of a chain, which only wraps its end.
func (c cause) String() string {
	deepest := c.deepest()
	if c.Reason == "" || c.Reason == deepest.Reason {
		return deepest.Type + ": " + deepest.Reason
	}
	return fmt.Sprintf("%s: %.150s: %s", c.Type, c.Reason, deepest.Reason)
}

// A refusal is a reply with an error status.
type refusal struct {
	status int
	cause
}

func parseRefusal(status int, body []byte) *refusal {
	var reply struct {
		Error struct {
			cause
			Roots []cause `json:"root_cause"`
		}
	}
	_ = json.Unmarshal(body, &reply) // A proxy sends no JSON, and the status says enough.
	if roots := reply.Error.Roots; len(roots) > 0 && roots[0].Reason != "" {
		root := roots[0]
		root.CausedBy = cmp.Or(root.CausedBy, reply.Error.CausedBy)
		return &refusal{status, root}
	}
	return &refusal{status, reply.Error.cause}
}

func (r *refusal) Error() string {
	text := fmt.Sprint(r.status, " ", http.StatusText(r.status))
	if r.status == http.StatusUnauthorized { // Its reason may quote the credentials.
		return text + ": set elastic-user and elastic-password, or elastic-api-key, to ones that the cluster accepts"
	} else if r.cause != (cause{}) {
		text += fmt.Sprintf(": %.300q", r.String())
	}
	return text
}

// statusOf returns the status of a refusal, and 0 for any other error.
func statusOf(err error) int {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.status
	}
	return 0
}

// An object is a piece of a request's JSON.
type object = map[string]any

func encode(o object) io.Reader {
	data, _ := json.Marshal(o) // It holds only plain values.
	return bytes.NewReader(data)
}
