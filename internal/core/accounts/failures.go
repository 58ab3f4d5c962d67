package accounts

import (
	"hash/maphash"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	// attackers is how many strangers must fail on an account in a day for it to be under attack.
	attackers = 5
	// maxTried is how many of a source's accounts are remembered.
	maxTried = 8
	// generation is the least number of sources, and of accounts, that are remembered. Twice as many is the most.
	generation = 16384
)

// recent is a map that forgets what has not been used for longest.
type recent[K comparable, V any] struct{ newer, older map[K]*V }

func (r *recent[K, V]) peek(key K) *V {
	if v := r.newer[key]; v != nil {
		return v
	}
	return r.older[key]
}

func (r *recent[K, V]) use(key K) *V {
	if v := r.newer[key]; v != nil {
		return v
	}
	v := r.older[key]
	if v == nil {
		v = new(V)
	}
	delete(r.older, key)
	if r.newer == nil || len(r.newer) >= generation {
		r.older, r.newer = r.newer, map[K]*V{}
	}
	r.newer[key] = v
	return v
}

type offender struct {
	policy string
	source netip.Prefix
}

// A try is what one source has done on one account, with no pause of a day.
type try struct {
	key      uint32
	attempts int32 // without those that may be a device's own repeats
	failures int32
	unknown  bool // the server knows no such account
	unnamed  bool // the server did not say which, so each attempt may have been on another
	last     int64
}

// tries are those of one source, the latest last.
type tries struct {
	list    []try
	updated time.Time
}

// A target is an account that has been failed on.
type target struct {
	name      string
	strangers [attackers]visit // the latest different ones
	told      bool             // of the present attack
}

type visit struct {
	source uint64 // a hash
	last   int64
}

type failureCounts struct {
	tries recent[offender, tries]
	// A flood of names must not push out the accounts that log in here.
	used   map[account]*target
	unused recent[account, target]
}

func (c *failureCounts) target(a account) *target {
	if t := c.used[a]; t != nil {
		return t
	}
	return c.unused.peek(a)
}

func (c *failureCounts) useTarget(a account, logsIn bool) *target {
	if t := c.used[a]; t != nil {
		return t
	}
	t := c.unused.use(a)
	if logsIn {
		if c.used == nil {
			c.used = map[account]*target{}
		}
		c.used[a] = t
	}
	return t
}

func (c *failureCounts) forgetUnused(used map[account]time.Time) {
	maps.DeleteFunc(c.used, func(a account, _ *target) bool { return used[a].IsZero() })
}

func isRecent(unix int64, now time.Time) bool {
	return unix != 0 && now.Unix()-unix < int64(day/time.Second)
}

// expire drops what is older than a day.
func (t *tries) expire(now time.Time) {
	t.list = slices.DeleteFunc(t.list, func(old try) bool { return !isRecent(old.last, now) })
}

// use returns the try on an account, which it moves to the end.
func (t *tries) use(key uint32, now time.Time) *try {
	latest := try{key: key}
	if i := slices.IndexFunc(t.list, func(old try) bool { return old.key == key }); i >= 0 {
		latest = t.list[i]
		t.list = slices.Delete(t.list, i, i+1)
	} else if len(t.list) == maxTried {
		t.list = slices.Delete(t.list, 0, 1)
	}
	latest.last = now.Unix()
	t.list = append(t.list, latest)
	t.updated = now
	return &t.list[len(t.list)-1]
}

var seed = maphash.MakeSeed()

func (t *target) visitedBy(source netip.Prefix, now time.Time) {
	hash, oldest := maphash.Comparable(seed, source), 0
	for i, v := range t.strangers {
		if v.source == hash {
			oldest = i
			break
		}
		if v.last < t.strangers[oldest].last {
			oldest = i
		}
	}
	t.strangers[oldest] = visit{hash, now.Unix()}
}

// forget is for a stranger that has turned out to know the password.
func (t *target) forget(source netip.Prefix) {
	hash := maphash.Comparable(seed, source)
	for i, v := range t.strangers {
		if v.source == hash {
			t.strangers[i] = visit{}
		}
	}
}

func (t *target) isAttacked(now time.Time) bool {
	return t != nil && !slices.ContainsFunc(t.strangers[:], func(v visit) bool { return !isRecent(v.last, now) })
}

// A Failing says that a source has failed on an account in the last day. Its JSON is an interface.
type Failing struct {
	Policy   string       `json:"-"`
	Source   netip.Prefix `json:"-"`
	Account  string       `json:"account"`
	Failures int          `json:"failures"`
	Last     time.Time    `json:"last"`
	Attacked bool         `json:"under_attack,omitempty"` // the account is
}

// Failings returns those that are remembered and for which keep is true, the latest first.
func (b *Book) Failings(now time.Time, keep func(*Failing) bool) (all []Failing) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, remembered := range []map[offender]*tries{b.failures.tries.newer, b.failures.tries.older} {
		for o, tried := range remembered {
			for _, try := range tried.list {
				t := b.failures.target(account{o.policy, try.key})
				if t == nil || !isRecent(try.last, now) {
					continue
				}
				if f := (Failing{o.policy, o.source, t.name, int(try.failures), time.Unix(try.last, 0), t.isAttacked(now)}); keep(&f) {
					all = append(all, f)
				}
			}
		}
	}
	slices.SortFunc(all, func(a, b Failing) int { return b.Last.Compare(a.Last) })
	return all
}
