// Package engine asks Docker or Podman about containers, through the HTTP API that they share. It only ever sends GET.
// The container watcher and the init command call it.
package engine

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"
)

// sockets are where Docker and Podman listen for root. /var/run is for a container that has the socket mounted there.
var sockets = []string{"/run/docker.sock", "/var/run/docker.sock", "/run/podman/podman.sock"}

// Sockets returns one for each engine that this host seems to have.
func Sockets() (found []string) {
	var seen []os.FileInfo
	for _, path := range sockets {
		info, err := os.Stat(path)
		if err == nil && !slices.ContainsFunc(seen, func(other os.FileInfo) bool { return os.SameFile(info, other) }) {
			seen = append(seen, info)
			found = append(found, path)
		}
	}
	return found
}

// ErrGone says that a container has been removed.
var ErrGone = errors.New("the container is gone")

const (
	patience  = 20 * time.Second
	maxAnswer = 64 << 20
)

// A Client is safe for concurrent use.
type Client struct{ http http.Client }

// New returns a client of the socket, or without one of the first of Sockets at each call.
func New(socket string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		if socket != "" {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}
		if found := Sockets(); len(found) > 0 {
			return new(net.Dialer).DialContext(ctx, "unix", found[0])
		}
		return nil, fmt.Errorf("no engine has a socket at %s", strings.Join(sockets, " or "))
	}
	return &Client{http.Client{
		Transport:     &http.Transport{DialContext: dial, DisableKeepAlives: true, ResponseHeaderTimeout: patience},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// A Container is one entry of the engine's list.
type Container struct {
	ID, Name, Image, Command string
	Running                  bool // or paused
}

// List returns all containers by name, the stopped ones too.
func (c *Client) List(ctx context.Context) ([]Container, error) {
	var entries []struct {
		ID, Image, Command, State string
		Names                     []string
	}
	if err := c.decode(ctx, "/containers/json?all=1", &entries); err != nil {
		return nil, err
	}
	var all []Container
	for _, e := range entries {
		for _, name := range e.Names {
			name = strings.TrimPrefix(name, "/")
			if !strings.Contains(name, "/") { // The others are its aliases in linked containers.
				all = append(all, Container{e.ID, name, e.Image, e.Command, e.State == "running" || e.State == "paused"})
				break
			}
		}
	}
	slices.SortFunc(all, func(a, b Container) int { return cmp.Compare(a.Name, b.Name) })
	return all, nil
}

// Details are what the list does not tell of a container.
type Details struct {
	State struct {
		Running               bool
		StartedAt, FinishedAt string
	}
	Config     struct{ TTY bool }
	HostConfig struct{ LogConfig struct{ Type string } }
}

// Inspect returns a container's details.
func (c *Client) Inspect(ctx context.Context, id string) (d Details, err error) {
	err = c.decode(ctx, "/containers/"+url.PathEscape(id)+"/json", &d)
	return d, ofContainer(err)
}

// Watch calls changed once it listens, and then whenever a container starts, stops or is renamed, until the engine hangs up.
func (c *Client) Watch(ctx context.Context, changed func()) error {
	// Podman says died and remove.
	const filters = `{"type":["container"],"event":["start","die","died","rename","destroy","remove"]}`
	body, err := c.get(ctx, "/events?filters="+url.QueryEscape(filters))
	if err != nil {
		return err
	}
	defer body.Close()
	changed()
	events := bufio.NewScanner(body)
	for events.Scan() {
		changed()
	}
	return events.Err()
}

func (c *Client) decode(ctx context.Context, path string, into any) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	body, err := c.get(ctx, path)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := json.NewDecoder(io.LimitReader(body, maxAnswer)).Decode(into); err != nil {
		return fmt.Errorf("read the engine's answer: %w", err)
	}
	return nil
}

// get names no version of the API, since engines refuse both those that are too old and too new.
func (c *Client) get(ctx context.Context, path string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://engine"+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // The URL is made up, and would only mislead.
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var answer struct{ Message string }
	_ = json.NewDecoder(io.LimitReader(response.Body, 4096)).Decode(&answer) // The status will do.
	return nil, refusal{response.StatusCode, cmp.Or(answer.Message, http.StatusText(response.StatusCode))}
}

type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string {
	return fmt.Sprintf("the engine answers %d, %.200q", r.status, r.message)
}

// ofContainer tells a container that has been removed, or is being removed, from a fault.
func ofContainer(err error) error {
	if r, ok := errors.AsType[refusal](err); ok && (r.status == http.StatusNotFound || r.status == http.StatusConflict) {
		return ErrGone
	}
	return err
}
