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

// A complaint is told of each piece of input that is ignored.
type complaint func(error)

func (tell complaint) unlessUnknown(err error) {
	if tell != nil && !errors.Is(err, errUnknown) {
		tell(err)
	}
}

// scan passes on the records of all sources, a page at a time. They may have expired, and may come twice.
func (c *client) scan(ctx context.Context, ignored complaint, use func([]record) error) error {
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
			records, err := c.read(ctx, keys, ignored)
			if err == nil {
				err = use(records)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// read returns the records under some keys.
func (c *client) read(ctx context.Context, keys []string, ignored complaint) (records []record, err error) {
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
			if r, err := parseRecord(strings.TrimPrefix(keys[i], sourcePrefix), field, value, c.clock); err != nil {
				ignored.unlessUnknown(err)
			} else {
				records = append(records, r)
			}
		}
	}
	return records, nil
}

func isWrongType(err error) bool { return err != nil && strings.Contains(err.Error(), "WRONGTYPE") }

// Sources lists those that are now on watch, in jail or on parole on any node.
func Sources(ctx context.Context, r *Redis) (sources []netip.Prefix, err error) {
	err = withClient(ctx, r, func(c *client) error {
		return c.scan(ctx, nil, func(records []record) error {
			now := time.Now()
			for _, r := range records {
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
