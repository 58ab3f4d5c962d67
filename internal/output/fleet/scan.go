package fleet

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// pageSize is how many sources go to Redis in one round trip.
const pageSize = 256

// An onInvalid function is called for each piece of input that is ignored. It may be nil.
type onInvalid func(error)

func (tell onInvalid) unlessUnknown(err error) {
	if tell != nil && !errors.Is(err, errUnknown) {
		tell(err)
	}
}

// scan passes on the elements of all sources, a page at a time. They may have expired, and may come twice.
func (c *client) scan(ctx context.Context, ignored onInvalid, use func([]nodeElement) error) error {
	masters, err := c.masters(ctx)
	if err != nil {
		return err
	}
	for _, master := range masters {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var keys []string
			if keys, cursor, err = master.Scan(ctx, cursor, sourcePrefix+"*", pageSize).Result(); err != nil {
				return err
			}
			elements, err := c.read(ctx, keys, ignored)
			if err == nil {
				err = use(elements)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// read returns the elements under some keys.
func (c *client) read(ctx context.Context, keys []string, ignored onInvalid) (elements []nodeElement, err error) {
	pipe, replies := c.Pipeline(), make([]*redis.MapStringStringCmd, len(keys))
	for i, key := range keys {
		replies[i] = pipe.HGetAll(ctx, key)
	}
	if _, err := pipe.Exec(ctx); err != nil && !isWrongType(err) {
		return nil, err
	}
	for i, reply := range replies {
		if isWrongType(reply.Err()) {
			ignored.unlessUnknown(errors.New("a source's key holds no hash"))
		} else if reply.Err() != nil {
			return nil, reply.Err()
		}
		for field, value := range reply.Val() {
			if r, err := parseNodeElement(strings.TrimPrefix(keys[i], sourcePrefix), field, value, c.clock); err != nil {
				ignored.unlessUnknown(err)
			} else {
				elements = append(elements, r)
			}
		}
	}
	return elements, nil
}

func isWrongType(err error) bool { return err != nil && strings.Contains(err.Error(), "WRONGTYPE") }

// Sources lists those that are now on watch, in jail or on parole on any node.
func Sources(ctx context.Context, r *Redis) (sources []netip.Prefix, err error) {
	err = withClient(ctx, r, func(c *client) error {
		return c.scan(ctx, nil, func(elements []nodeElement) error {
			now := time.Now()
			for _, r := range elements {
				if !r.over(now) && (len(sources) == 0 || sources[len(sources)-1] != r.Net) {
					sources = append(sources, r.Net)
				}
			}
			return nil
		})
	})
	slices.SortFunc(sources, netip.Prefix.Compare)
	return slices.Compact(sources), err
}
