package fleet

import (
	"context"
	"fmt"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"autoban/internal/base/duration"
	"autoban/nftstate"
)

// A session is one connection to Redis. Any fault ends it, and the next begins by comparing everything:
// so there is one way to recover, and nothing is ever counted twice.
type session struct {
	*node
	client   *client
	mirror   mirror
	enforcer enforcer
	whole    atomic.Bool // the first comparison is done
}

// lastWords is how long a session that ends may go on writing.
const lastWords = time.Second

func (n *node) serve(ctx context.Context, c *client, inStep func()) (err error) {
	s := &session{node: n, client: c, mirror: mirror{node: n, client: c}, enforcer: enforcer{node: n, client: c}}
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lastWords, func() { _ = c.Close() }) })()
	for _, table := range []**nftstate.Table{&s.mirror.table, &s.enforcer.table} {
		if *table, err = nftstate.Open(n.Config.Ruleset()); err != nil {
			return err
		}
		defer (*table).Close()
	}
	n.backlog.reset(true)
	defer n.backlog.reset(false)
	group.Go(func() error { return s.run(ctx, group, inStep) })
	return group.Wait()
}

// run subscribes before it reads, so that no news falls in between, and reads orders before the sentences that they void.
func (s *session) run(ctx context.Context, group *errgroup.Group, inStep func()) error {
	channels := []string{s.client.echoChannel(s.name)}
	if acts(s.Config.Redis) {
		channels = append(channels, s.client.newsChannel())
	}
	news := s.client.Subscribe(ctx, channels...)
	context.AfterFunc(ctx, func() { _ = news.Close() })
	if _, err := news.ReceiveTimeout(ctx, patience); err != nil {
		return err
	}
	heart, err := newHeart(ctx, s.client, s.Config)
	if err != nil {
		return err
	} else if err := heart.beat(ctx); err != nil {
		return err
	} else if err := s.mirror.loadScript(ctx); err != nil {
		return err
	}
	group.Go(func() error { return s.keepBeating(ctx, heart) })
	if err := s.recall(ctx); err != nil {
		return err
	}
	group.Go(func() error { return s.listen(ctx, news) })
	group.Go(func() error { return s.mirror.follow(ctx) })
	return s.keepReconciling(ctx, inStep)
}

// recall learns of the pardons and orders that the node has missed.
func (s *session) recall(ctx context.Context) error {
	if acts(s.Config.Redis) {
		s.checkDisk(s.memory.load())
	}
	return s.enforcer.obey(ctx)
}

func (s *session) keepBeating(ctx context.Context, heart *heart) error {
	for last := time.Now(); sleep(ctx, pulse); last = time.Now() {
		if err := heart.beat(ctx); err != nil {
			return err
		} else if s.whole.Load() {
			s.inStep.Store(new(last))
		}
	}
	return nil
}

// keepReconciling compares everything at the start, when changes were lost, and daily to renew leases.
func (s *session) keepReconciling(ctx context.Context, inStep func()) error {
	for {
		select {
		case <-s.backlog.stale:
		default:
		}
		began := time.Now()
		if err := s.mirror.reconcile(ctx, func(r record) error { return s.enforcer.consider(ctx, r) }); err != nil {
			return err
		} else if err := s.client.forgetSilent(ctx); err != nil {
			return err
		} else if err := s.Sink.Sync(ctx); err != nil {
			return err
		}
		s.whole.Store(true)
		inStep()
		debug.FreeOSMemory()

		rest := min(max(4*time.Since(began), pulse), deafness) // A flood may go on losing changes.
		select {
		case <-s.backlog.stale:
		case <-time.After(duration.Day):
		case <-ctx.Done():
		}
		if !sleep(ctx, rest) {
			return nil
		} else if err := s.recall(ctx); err != nil {
			return err
		}
	}
}

// listen hears at least the node's own heartbeats, so a silence means that the subscription is dead or on an old master.
func (s *session) listen(ctx context.Context, news *redis.PubSub) error {
	for {
		received, err := news.ReceiveTimeout(ctx, deafness)
		if message, ok := received.(*redis.Message); ok && message.Channel == s.client.newsChannel() {
			err = s.hear(ctx, message.Payload)
		} else if ok {
			err = news.Ping(ctx) // A question renews the bound on replies.
		}
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (s *session) hear(ctx context.Context, message string) error {
	if strings.HasPrefix(message, "order ") {
		return s.enforcer.obey(ctx)
	}
	r, err := parseSentence(message, s.client.clock)
	if err != nil {
		complaint(s.ignore).unlessUnknown(err)
		return nil
	}
	return s.enforcer.consider(ctx, r)
}

// parseSentence reads the message "jail SOURCE FIELD VALUE".
func parseSentence(message string, c *clock) (record, error) {
	words := strings.SplitN(message, " ", 4)
	if words[0] != "jail" {
		return record{}, errUnknown
	} else if len(words) < 4 {
		return record{}, fmt.Errorf("malformed message %.120q", message)
	}
	return parseRecord(words[1], words[2], words[3], c)
}
