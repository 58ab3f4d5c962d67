package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"autoban/internal/base/addrlist"
	"autoban/nftstate"
	"autoban/watchers"
)

// A mirror writes this node's standings to Redis.
type mirror struct {
	*node
	client *client
	script string // writeScript's hash

	// mu guards table. It is held from reading the kernel until Redis has the result,
	// so that an older reading cannot overwrite a newer one.
	mu    sync.Mutex
	table *nftstate.Table
}

// KEYS: a source. ARGV: the least life of the key, a channel, a message or nothing, whether to return
// the hash, then fields each with a value or nothing.
const writeScript = `local key = KEYS[1]
for i = 5, #ARGV, 2 do
  if ARGV[i+1] == '' then redis.call('HDEL', key, ARGV[i]) else redis.call('HSET', key, ARGV[i], ARGV[i+1]) end
end
if redis.call('PTTL', key) < tonumber(ARGV[1]) then redis.call('PEXPIRE', key, ARGV[1]) end
if ARGV[3] ~= '' then redis.call('PUBLISH', ARGV[2], ARGV[3]) end
if ARGV[4] == '1' then return redis.call('HGETALL', key) end
return {}`

func (m *mirror) loadScript(ctx context.Context) error {
	masters, err := m.client.masters(ctx)
	for _, master := range masters {
		if err == nil {
			m.script, err = master.ScriptLoad(ctx, writeScript).Result()
		}
	}
	return err
}

// maxRate is in sources a second. In a flood the mirror lags and folds changes, and leaves the processor to the judge.
const maxRate = 4000

// follow writes the backlog until the context has ended and none is left. After a full page, the judge's queue goes first.
func (m *mirror) follow(ctx context.Context) error {
	pace := rate.NewLimiter(maxRate, pageSize)
	for ending := false; ; {
		if page := m.backlog.take(); len(page) > 0 {
			if err := m.write(context.WithoutCancel(ctx), page); err != nil {
				return err
			}
			// Both waits end with the context, so that the last writes are not delayed.
			_ = pace.WaitN(ctx, len(page))
			if len(page) == pageSize {
				_ = m.Sink.Sync(ctx)
			}
			continue
		} else if ending {
			return nil
		}
		select {
		case <-m.backlog.ready:
		case <-ctx.Done():
			ending = true
		}
	}
}

func (c *change) keys() []nftstate.Key {
	if !c.whole {
		return []nftstate.Key{c.key}
	}
	return []nftstate.Key{c.key, inRole(c.key, nftstate.Parole), inRole(c.key, nftstate.Jail)}
}

func (m *mirror) write(ctx context.Context, page []change) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	keys := make([]nftstate.Key, 0, len(page))
	for i := range page {
		if m.shares(page[i].key.Set) {
			keys = append(keys, page[i].keys()...)
		}
	}
	var read time.Time
	found := make([]nftstate.Element, 0, len(keys))
	err := m.Bans.WhileLive(ctx, func() (err error) {
		read = time.Now()
		found, err = m.table.Lookup(found[:0], keys...)
		return err
	})
	if err != nil {
		return err
	}
	pipe, replies := m.client.Pipeline(), make([]*redis.Cmd, len(page))
	for i := range page {
		n := len(page[i].keys())
		if m.shares(page[i].key.Set) {
			replies[i] = m.queue(ctx, pipe, &page[i], found[:n], read)
			found = found[n:]
		} else {
			replies[i] = m.queue(ctx, pipe, &page[i], make([]nftstate.Element, n), read)
		}
	}
	if _, err := pipe.Exec(ctx); err != nil && !isWrongType(err) {
		return err
	}
	for i, reply := range replies {
		if hash, err := reply.StringSlice(); isWrongType(err) {
			m.ignore(errors.New("a source's key holds no hash"))
		} else if err != nil {
			return err
		} else if len(hash) > 0 {
			if err := m.addUp(ctx, &page[i], hash); err != nil {
				return err
			}
		}
	}
	return nil
}

// isOwn is false for a sentence adopted from another node, which must not be sent back to the fleet.
func isOwn(e nftstate.Element) bool {
	return e.Exists() && (e.Set.Role != nftstate.Jail || e.Note().Source != byFleet)
}

func (m *mirror) queue(ctx context.Context, pipe redis.Pipeliner, c *change, elements []nftstate.Element, read time.Time) *redis.Cmd {
	life, news, fields := time.Millisecond, "", make([]any, 0, 6)
	for i, key := range c.keys() {
		r, value := nodeElement{node: m.name, Key: key}, ""
		if e := elements[i]; isOwn(e) {
			r.term, r.note = termOf(e, read), e.Note()
			life = max(life, e.Left)
			if e.Timeout == 0 {
				life = lease
				r.since = beginning(r.since, c.at, read)
			}
			if r.isSentence() {
				r.addr = c.addr
			}
			value = r.value(m.client.clock)
			if c.sentenced && r.isSentence() {
				news = strings.Join([]string{"jail", addrlist.Format(key.Net), r.field(), value}, " ")
			}
		}
		fields = append(fields, r.field(), value)
	}
	sums := c.counted && m.Config.Redis.FleetCount > 0 && !c.key.Set.PerPort()
	head := []any{min(life, lease).Milliseconds(), m.client.newsChannel(), news, sums}
	return pipe.EvalSha(ctx, m.script, []string{sourceKey(c.key.Net)}, append(head, fields...)...)
}

// beginning returns when an element with no timeout began. Its comment gives that to the second at best.
func beginning(noted, known, now time.Time) time.Time {
	if !known.IsZero() {
		return known
	} else if noted.IsZero() || noted.After(now) {
		return now
	}
	return noted
}

// addUp has a source jailed if its failures on all nodes reach fleetcount.
func (m *mirror) addUp(ctx context.Context, c *change, hash []string) error {
	source, jail, total, now := c.key.Net, inRole(c.key, nftstate.Jail).Set, 0, time.Now()
	for pair := range slices.Chunk(hash, 2) {
		r, err := parseNodeElement(addrlist.Format(source), pair[0], pair[len(pair)-1], m.client.clock)
		if err != nil {
			onInvalid(m.ignore).unlessUnknown(err)
		} else if r.Set.Policy == jail.Policy && !r.over(now) && !m.memory.wasNamed(r.node) &&
			!m.Bans.Pardons.Voids(c.key.Set, source, r.since) && !m.Bans.Pardons.Voids(jail, source, r.since) {
			total += r.failures()
		}
	}
	if total < m.Config.Redis.FleetCount || m.isFull(jail) { // A full jail would make it one more failure.
		return nil
	}
	event := watchers.Event{Addr: c.addr, Kind: watchers.Abuse, Source: byCount, Policy: jail.Policy, Reason: fmt.Sprint(total, "-in-all")}
	if !event.Addr.IsValid() {
		if may, err := m.mayBeWhitelisted(ctx, m.table, source); may || err != nil {
			return err
		}
		event.Addr = source.Addr()
	}
	m.Sink.Offer(event)
	return nil
}
