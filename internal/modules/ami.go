package modules

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"net"
	"strconv"
	"strings"

	"autoban/internal/base/manager"
	"autoban/internal/config"
	"autoban/internal/daemon"
	"autoban/watchers/ami"
)

// An AMI is one [asmanager] section.
type AMI struct {
	daemon.Source
	Client ami.Config // without its TLS
	tls    config.TLS
}

// Watches describes the source.
func (a AMI) Watches() Watched { return Watched{Source: a.Source} }

func (a AMI) watcher(log *slog.Logger) *ami.Watcher {
	a.Client.TLS = a.tls.Config()
	return ami.New(a.Client, log)
}

// UsesTLS reports whether it connects with TLS.
func (a AMI) UsesTLS() bool { return a.tls.On }

// Check logs in once, and makes sure that security events come.
func (a AMI) Check(ctx context.Context) error {
	return a.watcher(slog.New(slog.DiscardHandler)).Check(ctx)
}

func (a AMI) user() manager.User {
	return manager.User{Address: a.Client.Address, Username: a.Client.Username, Secret: a.Client.Secret, MD5: a.Client.MD5, TLS: a.tls.Config()}
}

func (c *Config) readAMI(s *config.Section) {
	client := ami.Config{Username: "phpagi", Secret: "phpagi"}
	tls := config.ReadTLS(s)
	server, port := "localhost", 5038
	if tls.On {
		port = 5039
	}
	config.Get(s, "server", &server, config.Text)
	config.Get(s, "port", &port, config.Between(1, math.MaxUint16))
	client.Address = net.JoinHostPort(strings.Trim(server, "[]"), strconv.Itoa(port))
	if _, _, err := net.SplitHostPort(server); err == nil {
		client.Address = server
	}
	if _, err := config.HostPort(client.Address); err != nil || server == "" || strings.ContainsAny(server, "/ \t") {
		s.Fail("server", "%q is not a host, or a host with a port such as 127.0.0.1:5038", server)
	}

	config.Get(s, "username", &client.Username, config.Text)
	s.Secret("secret", &client.Secret)
	if strings.ContainsAny(client.Username+client.Secret, "\r\n") {
		s.Fail("secret", "neither it nor the user name can hold a line break")
	}
	var auth string
	config.Get(s, "auth", &auth, config.OneOf("plain", "md5"))
	client.MD5 = auth == "md5"
	config.GetAll(s, "events", config.Plain, &client.Events, func(text string) ([]string, error) {
		if text == "" {
			return nil, errors.New("name at least one event, such as InvalidPassword")
		}
		return config.List(config.OneOf(ami.Countable()...))(text)
	})
	config.Get(s, "keepalive", &client.KeepAlive, config.Time)
	c.modules = append(c.modules, AMI{c.readSource(s, "ami"), client, tls})
}

func (a AMI) tasks(_ *Config, p *process) ([]daemon.Task, error) {
	w := a.watcher(p.Log.With("source", a.Name))
	task := daemon.Watch(a.Source, a, w)
	task.Run = func(ctx context.Context, to daemon.Wiring) error {
		defer p.connections.set(a.Name, false)
		return w.Run(ctx, amiSink{to.Sink, a.Name, &p.connections})
	}
	return []daemon.Task{task}, nil
}

func (a AMI) probes(c *Config) []Probe {
	return []Probe{{a.Name + " " + a.Client.Address, func(ctx context.Context) (string, error) {
		found := "logged in, and security events come"
		if p, err := c.FindPolicy(a.Policy); err == nil && p.TrustTime == 0 {
			found += "; advice: set trusttime = 1d, or one phone with an old password can get its whole office jailed"
		}
		return found, a.Check(ctx)
	}}}
}
