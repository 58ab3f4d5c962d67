// Package fleet lets nodes see each other's sets through Redis, and act on them together. It owns the Redis keys,
// and the file of pardons beside the state file. Package modules calls Run in the daemon, and the commands call
// Survey, Edit.Send and Pardon. A source is an address or an IPv6 network, except in a Note or an Event.
//
// Each node's kernel holds its real state. Redis holds a copy that may vanish at any time.
// docs/fleet.md describes the keys, which every later release must be able to read.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
	"golang.org/x/sys/unix"

	"autoban/internal/base/duration"
)

// The names of keys and channels.
const (
	prefix       = "autoban:1:"
	sourcePrefix = prefix + "source:"
	markPrefix   = prefix + "mark:"
	nodesKey     = prefix + "nodes"
	ordersKey    = prefix + "orders"
)

const (
	redisTimeout = 3 * time.Second // for a connection or a reply
	maxReply     = 16 << 20
	// lease is how long Redis keeps what no node renews.
	lease = 7 * duration.Day
)

// A client is a connection to a single Redis, one behind Sentinel, or a Cluster. It is safe for concurrent use.
type client struct {
	redis.UniversalClient
	clock *clock
	db    string
}

// newsChannel carries sentences, and word of orders. Redis shares channels among its databases, so each names its own.
func (c *client) newsChannel() string { return prefix + "news:" + c.db }

// echoChannel carries a node's heartbeats back to it.
func (c *client) echoChannel(node string) string { return prefix + "echo:" + c.db + ":" + node }

var silenceLibrary = sync.OnceFunc(logging.Disable)

// connect returns a client that retries nothing: after any fault, the caller can no longer know what Redis holds.
func connect(ctx context.Context, r *Redis) (*client, error) {
	silenceLibrary()
	dial := redis.NewDialer(&redis.Options{DialTimeout: redisTimeout, TLSConfig: r.TLS})
	c := &client{clock: newClock(), db: strconv.Itoa(r.DB)}
	c.UniversalClient = redis.NewUniversalClient(&redis.UniversalOptions{
		Addrs: r.Servers, DB: r.DB, Username: r.Username, Password: r.Password, IsClusterMode: r.Cluster,
		MasterName: r.Sentinel, SentinelUsername: r.SentinelUsername, SentinelPassword: r.SentinelPassword,
		Dialer: func(ctx context.Context, _, address string) (net.Conn, error) {
			conn, err := dial(ctx, r.Network, address)
			if err != nil {
				return nil, err
			}
			return &boundedConn{Conn: conn}, nil
		},
		DialTimeout: redisTimeout, ReadTimeout: redisTimeout, WriteTimeout: redisTimeout, ContextTimeoutEnabled: true,
		MaxRetries: -1, DialerRetries: 1, MaxRedirects: 2, PoolSize: 4, ConnMaxIdleTime: -1,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	defer context.AfterFunc(ctx, func() { _ = c.Close() })()
	ctx, cancel := context.WithTimeout(ctx, 2*redisTimeout) // One of several servers may take up the first half.
	defer cancel()
	if err := c.setClock(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

// withClient connects for as long as use takes. Its error is fit to be shown.
func withClient(ctx context.Context, r *Redis, use func(*client) error) error {
	c, err := connect(ctx, r)
	if err == nil {
		defer c.Close()
		err = use(c)
	}
	if err == nil {
		return nil
	}
	text := err.Error()
	for _, secret := range []string{r.Password, r.SentinelPassword} {
		if secret != "" { // A server that does not know a command repeats its arguments, cut short.
			text, _, _ = strings.Cut(strings.ReplaceAll(text, secret, "***"), ", with args beginning with")
		}
	}
	cure := advice(text)
	if r.Network == "unix" && errors.Is(err, fs.ErrPermission) {
		cure = socketAdvice(r.Servers[0])
	}
	return fmt.Errorf("redis at %s: %.300s%s", r, text, cure)
}

// socketAdvice says how to get into a socket that has refused this process, as one does even root under the systemd unit.
func socketAdvice(path string) string {
	var socket unix.Stat_t
	if unix.Stat(path, &socket) != nil {
		return "; let autoban's user into the socket's directory"
	}
	group := fmt.Sprint(socket.Gid)
	if g, err := user.LookupGroupId(group); err == nil {
		group = g.Name
	}
	cure := fmt.Sprintf("; the socket has mode %o and belongs to group %s: ", socket.Mode&0o777, group)
	if socket.Mode&unix.S_IWGRP == 0 {
		cure += "set unixsocketperm 770 in redis.conf and restart Redis, then "
	}
	return cure + "put autoban in that group (systemctl edit autoban, and add SupplementaryGroups=" + group + " under [Service]) and restart it"
}

const outOfMemory = "OOM command not allowed"

func advice(fault string) string {
	for _, known := range [...]struct{ sign, cure string }{
		{"NOAUTH", "set password in [redis]"},
		{"WRONGPASS", "correct the user name or the password"},
		{"NOPERM", "give the user the rights that the manual lists"},
		{"MOVED", "this is a Cluster: set cluster = yes"},
		{"READONLY", "name the master, or use Sentinel"},
		{outOfMemory, "raise maxmemory"},
	} {
		if strings.Contains(fault, known.sign) {
			return "; " + known.cure
		}
	}
	return ""
}

// masterOf returns the server that holds a key.
func (c *client) masterOf(ctx context.Context, key string) (*redis.Client, error) {
	if cluster, ok := c.UniversalClient.(*redis.ClusterClient); ok {
		return cluster.MasterForKey(ctx, key)
	}
	return c.UniversalClient.(*redis.Client), nil
}

// masters returns the servers that hold keys.
func (c *client) masters(ctx context.Context) (masters []*redis.Client, err error) {
	cluster, ok := c.UniversalClient.(*redis.ClusterClient)
	if !ok {
		return []*redis.Client{c.UniversalClient.(*redis.Client)}, nil
	}
	var mu sync.Mutex
	err = cluster.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters = append(masters, master)
		return nil
	})
	return masters, err
}

// A boundedConn fails once the server has sent too much since the last question.
type boundedConn struct {
	net.Conn
	sinceWrite atomic.Int64 // bytes read since the last write; a subscription reads and writes in different goroutines
}

func (c *boundedConn) Write(p []byte) (int, error) {
	c.sinceWrite.Store(0)
	return c.Conn.Write(p)
}

func (c *boundedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p[:min(len(p), 1<<20)])
	if c.sinceWrite.Add(int64(n)) > maxReply {
		return 0, errors.New("the reply is longer than 16 MB")
	}
	return n, err
}
