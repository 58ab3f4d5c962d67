package fleet

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/duration"
	"autoban/nftstate"
)

// A comparison finds where Redis differs from the kernel.
type comparison struct {
	node     string
	read     time.Time
	unseen   map[nftstate.Key]summary // the node's own elements that Redis has not shown as yet
	sumAfter time.Time                // failures since then have not been compared with fleetcount
}

type summary struct {
	timeout, left time.Duration
	failures      int
	addr          netip.Addr // that failed, if a record under a former name has it
}

func newComparison(ctx context.Context, n *node) (*comparison, error) {
	c := &comparison{node: n.name, sumAfter: n.inStepAt()}
	table, err := nftstate.Open(n.Config.Ruleset())
	if err != nil {
		return nil, err
	}
	defer table.Close()
	return c, n.Bans.WhileLive(ctx, func() error { return c.readKernel(table, n.shares) })
}

func (c *comparison) readKernel(table *nftstate.Table, shares func(nftstate.Set) bool) error {
	c.read, c.unseen = time.Now(), map[nftstate.Key]summary{}
	sets, err := table.Sets()
	for _, set := range sets {
		if !shares(set) {
			continue
		}
		began := time.Since(c.read)
		elements, err := table.Elements(set)
		if err != nil {
			return err
		}
		for _, e := range elements {
			if isOwn(e) {
				c.unseen[e.Key] = summary{timeout: e.Timeout, left: e.Left + began, failures: e.Note().Failures}
			}
		}
	}
	return err
}

// inherit keeps what only the record under a former name knows.
func (c *comparison) inherit(r nodeElement) {
	if s, held := c.unseen[r.Key]; held {
		s.addr = r.addr
		c.unseen[r.Key] = s
	}
}

// slack is how far two readings of one element's end may be apart.
const slack = 2 * time.Second

// check returns the changes that a page of elements calls for.
func (c *comparison) check(elements []nodeElement) (changes []change) {
	for _, r := range elements {
		if r.node != c.node || r.unmarked {
			continue
		}
		s, held := c.unseen[r.Key]
		delete(c.unseen, r.Key)
		same := held && s.failures == r.note.Failures && r.until.IsZero() == (s.timeout == 0) &&
			(s.timeout == 0 || r.until.Sub(c.read.Add(s.left)).Abs() < slack)
		if correction := c.correction(r.Key, s); !same {
			correction.addr = r.addr
			changes = append(changes, correction)
		} else if s.timeout == 0 || s.left > lease/2 {
			changes = append(changes, change{key: correction.key, addr: r.addr, whole: correction.whole}) // to renew the lease
		}
	}
	return folded(changes)
}

func (c *comparison) correction(key nftstate.Key, s summary) change {
	return change{
		key: inRole(key, nftstate.Watch), addr: s.addr, whole: key.Set.Role != nftstate.Watch, sentenced: key.Set.Role == nftstate.Jail,
		counted: key.Set.Role == nftstate.Watch && s.timeout > 0 && c.read.Add(s.left-s.timeout).After(c.sumAfter),
	}
}

// folded merges the changes that are to the same source.
func folded(changes []change) (distinct []change) {
	index := map[nftstate.Key]int{}
	for _, c := range changes {
		if i, ok := index[c.key]; ok {
			distinct[i].fold(c)
		} else {
			index[c.key] = len(distinct)
			distinct = append(distinct, c)
		}
	}
	return distinct
}

// eachMissing passes on pages of changes for the elements that Redis lacks, sentences first.
func (c *comparison) eachMissing(write func([]change) error) error {
	var page []change
	for _, role := range [...]nftstate.Role{nftstate.Jail, nftstate.Parole, nftstate.Watch} {
		for key, s := range c.unseen {
			if key.Set.Role != role {
				continue
			}
			delete(c.unseen, inRole(key, nftstate.Parole)) // It is written with the jail.
			page = append(page, c.correction(key, s))
			if len(page) == pageSize {
				if err := write(page); err != nil {
					return err
				}
				page = page[:0]
			}
		}
	}
	return write(page)
}

// reconcile reads all of Redis once. It makes this node's part of it equal to the kernel, and passes on the other nodes' elements.
func (m *mirror) reconcile(ctx context.Context, others func(nodeElement) error) error {
	c, err := newComparison(ctx, m.node)
	if err != nil {
		return err
	}
	write := func(page []change) error { return m.write(ctx, page) }
	err = m.client.scan(ctx, m.ignore, func(elements []nodeElement) error {
		longAgo := time.Now().Add(-duration.Day)
		for _, r := range elements {
			var err error
			switch {
			case r.over(longAgo): // Its node may be gone, while others keep the key alive.
				err = m.client.HDel(ctx, sourceKey(r.Net), r.field()).Err()
			case m.memory.wasNamed(r.node), r.node == m.name && r.unmarked:
				c.inherit(r)
				err = m.client.HDel(ctx, sourceKey(r.Net), r.field()).Err()
			case r.node != m.name:
				err = others(r)
			}
			if err != nil {
				return err
			}
		}
		for page := range slices.Chunk(c.check(elements), pageSize) {
			if err := write(page); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.eachMissing(write)
}
