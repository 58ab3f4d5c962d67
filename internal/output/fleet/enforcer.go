package fleet

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go4.org/netipx"

	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// An enforcer serves other nodes' sentences, and obeys orders. On a node that only has a fleetcount,
// it only takes note of pardons.
type enforcer struct {
	*node
	client *client

	mu    sync.Mutex // keeps a sentence from slipping past the order that voids it
	table *nftstate.Table
}

// local returns the set that stands here for another node's: that of the default policy, if this node lacks the policy.
func (n *node) local(set nftstate.Set) nftstate.Set {
	p, err := n.Config.FindPolicy(set.Policy)
	if set.Policy = ""; err == nil {
		set.Policy = p.Name
	}
	return set
}

// consider adopts a record if it is a sentence that still stands.
func (e *enforcer) consider(ctx context.Context, r record) error {
	if !e.Config.Redis.Enforce || r.node == e.name || !r.isSentence() {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.adopt(ctx, r)
}

func (e *enforcer) adopt(ctx context.Context, r record) error {
	key, now := nftstate.Key{Set: e.local(r.Set)}, time.Now()
	if key.Set.PerPort() {
		key.Port = r.Port
	}
	if r.over(now) {
		return nil
	} else if r.addr.IsValid() {
		key.Net = e.table.Source(key.Set, r.addr)
	} else if key.Net = e.table.Source(key.Set, r.Net.Addr()); key.Net.Bits() > r.Net.Bits() {
		e.ignore(fmt.Errorf("%s jailed %s, but a source here is a /%d: give all nodes the same ipv6prefix", r.node, r.Net, key.Net.Bits()))
		return nil
	}
	if e.memory.voids(key.Set, key.Net, r.since) {
		return nil
	}
	return e.Sink.Adopt(ctx, r.element(key, nftstate.Note{Failures: r.failures(), Source: byFleet, Reason: r.node}, now))
}

// obey carries out the orders that are new to this node.
func (e *enforcer) obey(ctx context.Context) error {
	if !acts(e.Config.Redis) {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	orders, err := e.client.orders(ctx, e.memory.hasObeyed, e.ignore)
	if err != nil {
		return err
	}
	for _, o := range orders {
		if !o.adds {
			e.remember(e.memory.pardon(e.setsOf(o), o.nets, o.since))
		}
		if !e.Config.Redis.Enforce {
			e.memory.obey(o.id) // Not for good: the node may be told to enforce later.
			continue
		} else if err := e.carryOut(ctx, o); err != nil {
			return fmt.Errorf("carry out an order: %w", err)
		}
		e.remember([]string{e.memory.obey(o.id)})
	}
	return nil
}

func (e *enforcer) carryOut(ctx context.Context, o order) (err error) {
	if len(o.nets) == 0 {
		return nil
	}
	verb := "add"
	switch {
	case !o.adds:
		verb, err = "del", e.release(ctx, o)
	case o.sets[0].Role == nftstate.Blacklist:
		err = e.blacklist(o)
	default:
		for _, net := range o.nets {
			if err == nil {
				err = e.adopt(ctx, record{node: o.by, Key: nftstate.Key{Set: o.sets[0], Net: net}, term: o.term})
			}
		}
	}
	if err == nil {
		err = e.Sink.Sync(ctx)
	}
	if err == nil {
		e.Log.Info("obeyed an order to the fleet", "do", verb, "by", o.by, "first", o.nets[0], "networks", len(o.nets))
	}
	return err
}

// blacklist holds the blacklist to the default policy's maxjailed. The whitelist wins by the order of the rules.
func (e *enforcer) blacklist(o order) error {
	var elements []nftstate.Element
	set, now := o.sets[0], time.Now()
	limit, size := e.Config.Policies[0].MaxJailed, e.Judge.Census.Size(set)
	for _, net := range o.nets {
		if why := e.Judge.Spared.Why(net); why != "" {
			e.ignore(fmt.Errorf("%s is not blacklisted: %s", net, why))
		} else if limit > 0 && size+len(elements) >= limit {
			e.ignore(fmt.Errorf("%s is not blacklisted: the blacklist has reached maxjailed", net))
		} else {
			elements = append(elements, o.element(nftstate.Key{Set: set, Net: net}, nftstate.Note{Source: byFleet, Reason: o.by}, now))
		}
	}
	return e.table.Add(elements...)
}

// setsOf returns the sets here that a del touches. The jail comes after watch and parole,
// so that no failure in between finds a reason to jail again.
func (e *enforcer) setsOf(o order) (sets []nftstate.Set) {
	standsIn := slices.ContainsFunc(o.sets, func(s nftstate.Set) bool { return e.local(s) == nftstate.Set{Role: nftstate.Jail} })
	for _, set := range setsOf(e.Config.Policies) {
		if o.names(set) || standsIn && set == (nftstate.Set{Role: nftstate.Jail}) {
			sets = append(sets, set)
		}
	}
	return sets
}

func setsOf(policies []*policies.Policy) (sets []nftstate.Set) {
	for _, role := range [...]nftstate.Role{nftstate.Watch, nftstate.Parole, nftstate.Jail} {
		for _, p := range policies {
			sets = append(sets, nftstate.Set{Role: role, Policy: p.Name})
		}
	}
	return append(sets, nftstate.Set{Role: nftstate.Blacklist})
}

// release deletes what a del names, but not what this node has decided since: the order may be days old.
func (e *enforcer) release(ctx context.Context, o order) error {
	if err := e.Sink.Sync(ctx); err != nil {
		return err
	}
	named := ipSet(o.nets)
	for _, set := range e.setsOf(o) {
		read := time.Now()
		elements, err := e.near(set, o.nets)
		if err != nil {
			return err
		}
		var due netipx.IPSetBuilder
		for _, el := range elements {
			// Each failure renews a count, so its age does not tell what is in it.
			older := set.Role == nftstate.Watch || termOf(el, read).since.Before(o.since)
			if el.Exists() && named.OverlapsPrefix(el.Net) && (el.Note().Source == byFleet || older && o.names(set)) {
				due.AddPrefix(el.Net)
				e.lifted.expect(el.Key)
			}
		}
		due.Intersect(named)
		nets, _ := due.IPSet() // It fails only on an invalid prefix.
		if _, err := e.table.Remove(set, nets.Prefixes()...); err != nil {
			return err
		}
	}
	return nil
}

// near returns at least those elements of a set that overlap nets. It reads the whole set only if it must.
func (e *enforcer) near(set nftstate.Set, nets []netip.Prefix) ([]nftstate.Element, error) {
	var keys []nftstate.Key
	for _, net := range nets {
		source := e.table.Source(set, net.Addr())
		if set.PerPort() || source.Bits() > net.Bits() {
			return e.table.Elements(set)
		}
		keys = append(keys, nftstate.Key{Set: set, Net: source})
	}
	return e.table.Lookup(nil, keys...)
}

// lifted holds the elements that an order has just deleted, so that their Deleted verdicts are not taken
// for a local del, which would void newer sentences than the order does.
type lifted struct {
	mu    sync.Mutex
	keys  map[nftstate.Key]bool
	until time.Time
}

func (l *lifted) expect(key nftstate.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Now().After(l.until) {
		l.keys = map[nftstate.Key]bool{}
	}
	l.keys[key], l.until = true, time.Now().Add(deafness)
}

func (l *lifted) claim(key nftstate.Key) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer delete(l.keys, key)
	return l.keys[key] && time.Now().Before(l.until)
}
