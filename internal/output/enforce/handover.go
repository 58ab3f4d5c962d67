package enforce

import (
	"context"
	"net/netip"
	"slices"
	"sync"
)

// A Handover takes the enforcers from what their ledgers say to what the configuration says. Two targets may be the
// same firewall under different names, so a release by the old one can undo a ban by the new one. The old ones
// therefore release first, and the new ones then make sure of their bans. The caller drops the jails meanwhile.
type Handover struct {
	// Enforcers are the configured ones, and one with no policies for each other target that has a ledger.
	Enforcers []Enforcer
	// Policies are those that no enforcer can be relied on to drop until Wait has returned.
	Policies []string

	filled []*step
}

// A step is something that an enforcer does once, and that others wait for. A nil step is one that nobody waits for.
type step struct {
	done chan struct{}
	once sync.Once
}

func newStep() *step { return &step{done: make(chan struct{})} }

func (s *step) finish() {
	if s != nil {
		s.once.Do(func() { close(s.done) })
	}
}

// await reports whether all steps were finished before the context ended.
func await(ctx context.Context, steps []*step) bool {
	for _, s := range steps {
		select {
		case <-s.done:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// NewHandover reads the ledgers in dir. The policies in ownDrop are those that autoban's own rule has dropped so far.
func NewHandover(enforcers []Enforcer, dir string, ownDrop []string) *Handover {
	h := &Handover{Enforcers: slices.Clone(enforcers)}
	moving := slices.Clone(ownDrop)
	offenders := map[netip.Prefix]netip.Addr{}
	var released []*step
	for _, target := range targetsIn(dir) {
		was, bans := peekLedger(dir, target)
		for source, b := range bans {
			if addr := b.offender(); addr.IsValid() {
				offenders[source] = addr
			}
		}
		i := slices.IndexFunc(h.Enforcers, func(e Enforcer) bool { return e.Target == target })
		if i < 0 {
			i = len(h.Enforcers)
			h.Enforcers = append(h.Enforcers, retired(target, enforcers))
			if len(was.Policies) == 0 { // The first release did not note them, so they may be any.
				for _, e := range enforcers {
					was.Policies = append(was.Policies, e.Policies...)
				}
			}
		}
		e := &h.Enforcers[i]
		left := slices.DeleteFunc(was.Policies, func(policy string) bool { return slices.Contains(e.Policies, policy) })
		if len(left) > 0 {
			moving = append(moving, left...)
			e.released = newStep()
			released = append(released, e.released)
		}
	}
	for i := range h.Enforcers {
		e := &h.Enforcers[i]
		e.offenders = offenders
		if slices.ContainsFunc(e.Policies, func(policy string) bool { return slices.Contains(moving, policy) }) {
			e.after = released
			e.filled = newStep()
			h.filled = append(h.filled, e.filled)
			h.Policies = append(h.Policies, e.Policies...)
		}
	}
	return h
}

// Wait reports whether the enforcers came to hold all bans of the Policies before the context ended.
func (h *Handover) Wait(ctx context.Context) bool { return await(ctx, h.filled) }
