package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"autoban/internal/base/reserved"
	"autoban/internal/core/bans"
	"autoban/nftstate"
)

// A follower serves other nodes' sentences, and obeys orders. On a node that only has a fleetcount,
// it only takes note of pardons.
type follower struct {
	*node
	client *client

	// mu guards the rest. It is held while a sentence is adopted or an order obeyed,
	// so that a sentence cannot slip past the order that voids it.
	mu    sync.Mutex
	table *nftstate.Table

	members     []Member
	membersRead time.Time
}

var defaultJail = nftstate.Set{Role: nftstate.Jail}

// local returns the set that stands here for another node's: that of the default policy, if this node lacks the policy.
func (n *node) local(set nftstate.Set) nftstate.Set {
	p, err := n.Config.FindPolicy(set.Policy)
	set.Policy = ""
	if err == nil {
		set.Policy = p.Name
	}
	return set
}

// consider adopts a nodeElement if it is a sentence that still stands.
func (f *follower) consider(ctx context.Context, r nodeElement) error {
	if !f.Config.Redis.Enforce || r.node == f.name || f.memory.wasNamed(r.node) || !r.isSentence() {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.adopt(ctx, r)
}

func (f *follower) adopt(ctx context.Context, r nodeElement) error {
	offender := cmp.Or(r.addr, r.Net.Addr())
	key := nftstate.Key{Set: f.local(r.Set)}
	key.Net = f.table.Source(key.Set, offender)
	if key.Set.PerPort() {
		key.Port = r.Port
	}
	if r.over(time.Now()) || f.isPardoned(r, key.Set, offender) {
		return nil
	}
	if r.Net.Bits() < reserved.ClientBits(offender) { // The failures may have been those of other clients.
		f.ignore(fmt.Errorf("%s jailed %s, which stands for many IPv4 clients: upgrade that node", r.node, r.Net))
		return nil
	}
	if !r.addr.IsValid() {
		if key.Net.Bits() > r.Net.Bits() {
			f.ignore(fmt.Errorf("%s jailed %s, but a source here is a /%d: give all nodes the same ipv6prefix", r.node, r.Net, key.Net.Bits()))
			return nil
		}
		if may, err := f.mayBeWhitelisted(ctx, f.table, r.Net); may || err != nil {
			return err
		}
	}
	if key.Set == defaultJail && r.Set != defaultJail {
		if inUse, err := f.isInUse(ctx, r.Set.Policy); !inUse || err != nil {
			return err
		}
	}
	note := nftstate.Note{Failures: r.failures(), Source: byFleet, Reason: r.node, Strict: r.note.Strict, Text: r.note.Text}
	return f.Sink.Adopt(ctx, offender, r.element(key, note, time.Now()))
}

// isPardoned looks for the offender in the sentence's own jail too, since the node may have had other policies
// or another ipv6prefix when it freed the offender.
func (f *follower) isPardoned(r nodeElement, here nftstate.Set, offender netip.Addr) bool {
	host := netip.PrefixFrom(offender, offender.BitLen())
	return f.Bans.Pardons.Voids(here, host, r.since) || f.Bans.Pardons.Voids(r.Set, host, r.since)
}

// isInUse reports whether any node still has a policy. Records and orders outlast a policy that all have removed.
func (f *follower) isInUse(ctx context.Context, policy string) (bool, error) {
	has := func(m Member) bool { return slices.Contains(m.Policies, policy) && !f.memory.wasNamed(m.Node) }
	if time.Since(f.membersRead) < time.Second && slices.ContainsFunc(f.members, has) {
		return true, nil
	}
	members, err := f.client.members(ctx, nil)
	f.members, f.membersRead = members, time.Now()
	return slices.ContainsFunc(members, has), err
}

// obey carries out the orders that are new to this node.
func (f *follower) obey(ctx context.Context) error {
	if !actsOnFleet(f.Config.Redis) {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	orders, err := f.client.orders(ctx, f.memory.hasObeyed, f.ignore)
	if err != nil {
		return err
	}
	for _, o := range orders {
		if !o.adds {
			f.Bans.Pardons.Add(f.setsOf(o), o.nets, o.since)
			f.remember()
		}
		if !f.Config.Redis.Enforce {
			f.memory.obey(o.id) // This is not saved, because the node may be told to enforce later.
			continue
		}
		if err := f.Bans.WhileLive(ctx, func() error { return f.carryOut(ctx, o) }); err != nil {
			return fmt.Errorf("carry out an order: %w", err)
		}
		f.markObeyed(o)
	}
	return nil
}

// markObeyed writes down that an order is done only once its edits are on disk. Otherwise the next start repeats it.
func (f *follower) markObeyed(o order) {
	err := f.Bans.Persist()
	line := f.memory.obey(o.id)
	if err == nil {
		err = f.memory.append(line)
	}
	f.checkDisk(err)
	if len(o.nets) > 0 {
		f.Log.Info("obeyed an order to the fleet", "do", o.verb(), "by", o.by, "first", o.nets[0], "networks", len(o.nets))
	}
}

// carryOut is safe to repeat.
func (f *follower) carryOut(ctx context.Context, o order) error {
	switch {
	case len(o.nets) == 0:
		return nil
	case !o.adds:
		return f.release(ctx, o)
	case o.sets[0].Role == nftstate.Blacklist:
		return f.blacklist(ctx, o)
	}
	for _, net := range o.nets {
		if err := f.adopt(ctx, nodeElement{node: o.by, Key: nftstate.Key{Set: o.sets[0], Net: net}, term: o.term, note: nftstate.Note{Text: o.note}}); err != nil {
			return err
		}
	}
	if err := f.Sink.Sync(ctx); err != nil {
		return err
	}
	return f.Judge.Writable()
}

// blacklist adds an order's networks, up to the default policy's maxjailed. The whitelist still wins, since its rule comes first.
func (f *follower) blacklist(ctx context.Context, o order) error {
	var elements []nftstate.Element
	set, now := o.sets[0], time.Now()
	if o.over(now) {
		return nil
	}
	limit, size := f.Config.Policies[0].MaxJailed, f.Judge.Census.Size(set)
	for _, net := range without(o.nets, f.Bans.Pardons.After(set, o.since), set) {
		if f.Judge.Spared.Now().Why(net) == "" { // The service refuses the others, which so take no room.
			size++
		}
		if limit > 0 && size > limit {
			f.ignore(fmt.Errorf("%s is not blacklisted: the blacklist has reached maxjailed", net))
			continue
		}
		elements = append(elements, o.element(nftstate.Key{Set: set, Net: net}, nftstate.Note{Source: byFleet, Reason: o.by, Text: o.note}, now))
	}
	return f.apply(ctx, bans.Change{Op: bans.Add, Elements: elements, By: bans.Author{Node: o.by}})
}

func (f *follower) apply(ctx context.Context, c bans.Change) error {
	result, err := f.Bans.Apply(ctx, c)
	for _, warning := range result.Warnings {
		f.ignore(errors.New(warning))
	}
	return err
}

// setsOf returns the sets here that a del touches.
func (f *follower) setsOf(o order) (sets []nftstate.Set) {
	standsIn := slices.ContainsFunc(o.sets, func(s nftstate.Set) bool { return f.local(s) == defaultJail })
	for _, set := range bans.BanSets(f.Config.Policies) {
		if o.names(set) || standsIn && set == defaultJail {
			sets = append(sets, set)
		}
	}
	return sets
}

// release deletes what a del names, but not what this node has decided since: the order may be days old.
func (f *follower) release(ctx context.Context, o order) error {
	if err := f.Sink.Sync(ctx); err != nil {
		return err
	}
	inKernel, err := f.table.Sets()
	if err != nil {
		return err
	}
	// The sets of a removed policy apply again if the policy returns.
	leftOver := slices.DeleteFunc(inKernel, func(set nftstate.Set) bool { return f.local(set) == set || !o.names(set) })
	return f.apply(ctx, bans.Change{
		Op: bans.Remove, Sets: append(f.setsOf(o), leftOver...), Nets: o.nets, By: bans.Author{Node: o.by}, Decided: o.since,
		Only: func(e nftstate.Element, read time.Time) bool {
			// Each failure renews a count, so its age does not tell what is in it.
			older := e.Set.Role == nftstate.Watch || termOf(e, read).since.Before(o.since)
			return e.Note().Source == byFleet || older && o.names(e.Set)
		},
	})
}
