package modules

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"

	"autoban/internal/base/control"
	"autoban/internal/base/health"
	"autoban/internal/base/stored"
	"autoban/internal/config"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/internal/output/api"
	"autoban/nftstate"
)

// proxyAPI is the [api] section.
type proxyAPI struct{ api.Settings }

// An APIStatus is part of autoban status.
type APIStatus = api.Status

const askAPI = "api"

func (c *Config) readAPI(s *config.Section) {
	var a proxyAPI
	a.Endpoint = api.Endpoint{Network: "tcp", Address: "127.0.0.1:9839"}
	config.Get(s, "listen", &a.Endpoint, asEndpoint)
	a.Ports = []nftstate.PortRange{{Protocol: nftstate.TCP, First: 80, Last: 80}, {Protocol: nftstate.TCP, First: 443, Last: 443}}
	config.GetAll(s, "ports", config.Plain, &a.Ports, asPorts)
	var named []*policies.Policy
	config.GetAll(s, "policies", config.Plain, &named, config.List(c.FindPolicy))
	for _, p := range named {
		p.AtProxy = true
	}
	a.readKey(s)
	a.readCertificate(s)
	c.modules = append(c.modules, a)
}

func asEndpoint(text string) (api.Endpoint, error) {
	const longestPath = 107
	path := strings.TrimPrefix(text, "unix:")
	if !strings.HasPrefix(path, "/") {
		if _, err := config.HostPort(text); err != nil {
			return api.Endpoint{}, fmt.Errorf("%q is neither an address with a port, such as 127.0.0.1:9839, nor the full path of a socket", text)
		}
		return api.Endpoint{Network: "tcp", Address: text}, nil
	}
	if len(path) > longestPath {
		return api.Endpoint{}, fmt.Errorf("the path of a socket can have %d bytes at most", longestPath)
	}
	return api.Endpoint{Network: "unix", Address: path}, nil
}

func (a *proxyAPI) readKey(s *config.Section) {
	faults := s.Faults()
	s.Secret("key", &a.Key)
	a.Key = strings.TrimSpace(a.Key) // No header can have space around it.
	switch {
	case a.Key != "" || s.Faults() > faults:
	case s.Has("key_file"):
		s.Fail("key_file", "it holds no key")
	case !isLocal(a.Endpoint):
		s.Fail("listen", "other hosts can reach %s, so it needs key or key_file", a.Address)
	}
}

func isLocal(e api.Endpoint) bool {
	host, _, _ := net.SplitHostPort(e.Address) // It has been parsed.
	addr, _ := netip.ParseAddr(host)           // Any other name may stand for any address.
	return e.Network == "unix" || host == "localhost" || addr.IsLoopback()
}

func (a *proxyAPI) readCertificate(s *config.Section) {
	content := func(name string) (string, error) {
		path, _ := s.Path(name)
		return s.ReadFile(path)
	}
	faults := s.Faults()
	config.Get(s, "tls_cert", &a.CertPEM, content)
	config.Get(s, "tls_key", &a.KeyPEM, content)
	a.TLS = s.Has("tls_cert") || s.Has("tls_key")
	if !a.TLS || s.Faults() > faults {
		return
	}
	if !s.Has("tls_cert") || !s.Has("tls_key") {
		s.Fail("tls_cert", "it and tls_key go together")
		return
	}
	if _, err := tls.X509KeyPair([]byte(a.CertPEM), []byte(a.KeyPEM)); err != nil {
		s.Fail("tls_cert", "%v", err)
	}
}

// HasAPI reports whether there is an [api] section.
func (c *Config) HasAPI() bool { return len(All[proxyAPI](c)) > 0 }

func (a proxyAPI) tasks(c *Config, p *process) ([]daemon.Task, error) {
	live := c.Real()
	if c.DryRunFlag && control.Running(live.Table) { // It would take the port at the real daemon's next restart.
		return nil, nil
	}
	a.LedgerFile, a.DryRun = live.Beside(stored.Bouncers), c.DryRun
	p.api.CompareAndSwap(nil, api.New()) // It is kept, so that a reload loses no bouncer's position.
	server := p.api.Load()
	follow := func(ctx context.Context, from daemon.Wiring) error {
		defer control.Handle(p.Control, askAPI, func(struct{}) (APIStatus, error) { return server.Status(a.Endpoint), nil })()
		return server.Follow(ctx, a.Settings, p.Bans, from.Feed, from.Health)
	}
	serve := func(ctx context.Context, from daemon.Wiring) error {
		err := server.Serve(ctx, a.Settings, p.Bans, func() { from.Health.Set(nil) })
		return health.Because(err, "cannot answer proxies", "Free that address, or change listen in [api]. The daemon keeps trying.")
	}
	return []daemon.Task{
		{Name: "api lists", Wants: api.Outcomes, Settings: a.Settings, Run: follow},
		{Name: "api", Settings: a.Endpoint, Run: serve},
	}, nil
}

func (p *process) refusedAtProxy(addr netip.Addr) bool {
	server := p.api.Load()
	return server != nil && server.HasRefused(addr)
}

// AskAPI returns nil unless the daemon serves the API.
func (c *Config) AskAPI(ctx context.Context) *APIStatus {
	if !c.HasAPI() {
		return nil
	}
	status, err := control.Ask[APIStatus](ctx, c.Table, askAPI, struct{}{})
	if err != nil {
		return nil
	}
	return &status
}

func (a proxyAPI) probes(c *Config) []Probe {
	return []Probe{{"api " + a.Address, func(ctx context.Context) (string, error) {
		served := "; " + a.describeJails(c)
		if a.Network == "unix" { // Listening would make its directory.
			return "a unix socket" + served, nil
		}
		listener, err := a.Listen()
		if errors.Is(err, unix.EADDRINUSE) && control.Health(c.DaemonTable(ctx)) == nil {
			return "in use while the daemon runs" + served, nil
		}
		if err != nil {
			return "", fmt.Errorf("%w: choose another address for listen", err)
		}
		return "free to listen on" + served, listener.Close()
	}}}
}

func (a proxyAPI) describeJails(c *Config) string {
	var names []string
	for _, p := range c.Policies {
		if a.ServesJail(p) {
			names = append(names, policies.Label(p.Name))
		}
	}
	if len(names) == 0 {
		return "it serves no jail, since none closes its ports"
	}
	return "it serves the jails of " + strings.Join(names, ", ")
}
