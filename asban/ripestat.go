package asban

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

const (
	ripePause    = 250 * time.Millisecond
	ripeTimeout  = 2 * time.Minute // The largest networks take RIPEstat most of a minute.
	ripeMaxReply = 64 << 20
)

// errRIPEUnavailable marks an error after which it is useless or impolite to ask about another AS.
var errRIPEUnavailable = errors.New("RIPEstat is unavailable")

// A ripeClient asks RIPEstat which prefixes an AS announces. It pauses between requests.
type ripeClient struct {
	template string
	limiter  *rate.Limiter
}

// newRIPEClient returns a client for a URL in which {asn} stands for the number.
func newRIPEClient(template string) (*ripeClient, error) {
	c := &ripeClient{template, rate.NewLimiter(rate.Every(ripePause), 1)}
	if u, err := c.url(1); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" || !strings.Contains(template, "{asn}") {
		return nil, errors.New("write an http or https URL with {asn} where the AS number goes") // The URL may hold a secret.
	}
	return c, nil
}

func (c *ripeClient) url(asn uint32) (*url.URL, error) {
	u, err := url.Parse(strings.ReplaceAll(c.template, "{asn}", strconv.FormatUint(uint64(asn), 10)))
	if err == nil && !u.Query().Has("sourceapp") {
		u.RawQuery = strings.TrimPrefix(u.RawQuery+"&sourceapp=autoban", "&")
	}
	return u, err
}

// host names the server, without any secret that the URL holds.
func (c *ripeClient) host() string {
	u, _ := c.url(1) // newRIPEClient has parsed it.
	return u.Host
}

// announced returns the prefixes that an AS announces now. One that cannot be read comes as the zero Prefix.
func (c *ripeClient) announced(ctx context.Context, asn uint32) ([]netip.Prefix, error) {
	if err := c.limiter.Wait(ctx); err != nil {
		return nil, err
	}
	u, err := c.url(asn)
	if err != nil {
		return nil, errors.New("prefix-url is no URL with this number in it")
	}
	request := (&http.Request{URL: u, Header: http.Header{"User-Agent": {"autoban"}}, Close: true}).WithContext(ctx)
	response, err := (&http.Client{Timeout: ripeTimeout}).Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return nil, fmt.Errorf("%w at %s: %w", errRIPEUnavailable, u.Host, withURL.Err)
	}
	defer response.Body.Close()
	switch code := response.StatusCode; code {
	case http.StatusOK:
		return parseAnnounced(io.LimitReader(response.Body, ripeMaxReply), asn)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return nil, fmt.Errorf("%w at %s: %d %s", errRIPEUnavailable, u.Host, code, http.StatusText(code))
	default:
		return nil, fmt.Errorf("RIPEstat at %s answers %d %s", u.Host, code, http.StatusText(code))
	}
}

type timeline struct {
	End string `json:"endtime"`
}

func parseAnnounced(body io.Reader, asn uint32) ([]netip.Prefix, error) {
	var reply struct {
		Status   string
		Messages [][2]string
		Data     struct {
			Resource string
			End      string `json:"query_endtime"`
			Prefixes []struct {
				Prefix    string
				Timelines []timeline
			}
		}
	}
	if err := json.NewDecoder(body).Decode(&reply); err != nil {
		return nil, fmt.Errorf("RIPEstat's reply is cut short or not its JSON: %w", err)
	}
	complaint := slices.IndexFunc(reply.Messages, func(m [2]string) bool { return m[0] == "error" })
	switch data := reply.Data; {
	case reply.Status == "maintenance":
		return nil, fmt.Errorf("%w: it is under maintenance", errRIPEUnavailable)
	case complaint >= 0:
		return nil, fmt.Errorf("RIPEstat reports an error: %.200q", reply.Messages[complaint][1])
	case reply.Status != "ok":
		return nil, fmt.Errorf("RIPEstat reports the status %.40q", reply.Status)
	case data.Prefixes == nil || data.End == "":
		return nil, errors.New("RIPEstat's reply has no list of prefixes: prefix-url must name the announced-prefixes call")
	case strings.TrimPrefix(data.Resource, "AS") != strconv.FormatUint(uint64(asn), 10):
		return nil, fmt.Errorf("RIPEstat's reply is about %.40q", data.Resource)
	}
	var live []netip.Prefix
	for _, p := range reply.Data.Prefixes {
		// The reply covers two weeks. Its times have one form, so they compare as text.
		if slices.ContainsFunc(p.Timelines, func(t timeline) bool { return t.End >= reply.Data.End }) {
			prefix, _ := netip.ParsePrefix(p.Prefix)
			live = append(live, prefix.Masked())
		}
	}
	return live, nil
}
