package fleet

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// tryScript needs the rights that a node does, and room in Redis. It leaves nothing behind, and nobody hears it.
const tryScript = `redis.call('HSET', KEYS[1], 'check', '')
redis.call('PEXPIRE', KEYS[1], 1)
redis.call('HDEL', KEYS[1], 'check')
return redis.call('PUBLISH', ARGV[1], 'check')`

// Check tries what a node does with Redis, and says in a few words what the fleet looks like.
func Check(ctx context.Context, conf *Settings) (found string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*redisTimeout+time.Second)
	defer cancel()
	var members []Member
	err = withClient(ctx, conf.Redis, func(c *client) (err error) {
		news := c.Subscribe(ctx, c.newsChannel())
		defer news.Close()
		if _, err := news.ReceiveTimeout(ctx, redisTimeout); err != nil {
			return err
		} else if err := c.Eval(ctx, tryScript, []string{prefix + "check"}, c.echoChannel("")).Err(); err != nil {
			return err
		}
		members, err = c.members(ctx, nil)
		return err
	})
	up, unlike := 0, ""
	for _, m := range members {
		if m.Up {
			up++
		}
		if m.Up && m.IPv6Prefix != conf.IPv6Prefix {
			unlike += " " + m.Node
		}
	}
	found = fmt.Sprintf("it can be read and written; this is node %s; nodes that are up: %d of %d", conf.Redis.Node, up, len(members))
	if unlike != "" {
		found += "; IPv6 counts do not add up with those of nodes that have another ipv6prefix: " + strings.TrimSpace(unlike)
	}
	return found, err
}
