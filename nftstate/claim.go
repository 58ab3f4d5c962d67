package nftstate

import (
	"net/netip"
	"slices"
	"strings"
	"time"
)

// A set of networks has one comment for each address, but an address may be both claimed and added by someone else.
// An entry that was added for ever then keeps its own comment. One with a timeout leaves its end in the claim's
// comment, after this word. Either outlives the claim.
const untilWord = " until="

// Claim makes the elements that bear a comment, in a set of networks, cover just nets and for ever. What
// others have added stays theirs. Only the difference is written.
func (t *Table) Claim(set Set, comment string, nets []netip.Prefix) error {
	return t.rewriteBoth(set, func(p *place, old []span) []span {
		now := time.Now()
		_, added := splitClaim(old, comment, now)
		return joinClaim(p.merged(nets, life{comment: comment}), added, now)
	})
}

// Yield hands what others have added within nets over to a claim, so that it goes when the claim does.
func (t *Table) Yield(set Set, comment string, nets []netip.Prefix) error {
	return t.rewriteBoth(set, func(p *place, old []span) []span {
		now, yielded := time.Now(), p.merged(nets, life{comment: comment})
		claimed, added := splitClaim(slices.Concat(old, yielded), comment, now)
		added, _ = subtract(added, yielded)
		return joinClaim(claimed, added, now)
	})
}

func (t *Table) rewriteBoth(set Set, edit func(p *place, old []span) []span) error {
	for _, f := range families {
		p := t.place(set, f)
		if err := t.rewrite(p, func(old []span) []span { return edit(p, old) }); err != nil {
			return err
		}
	}
	return nil
}

// splitClaim sorts spans, which may overlap, into what a claim covers and what others have added.
func splitClaim(spans []span, comment string, now time.Time) (claimed, added []span) {
	for _, s := range spans {
		owner, end, _ := strings.Cut(s.comment, untilWord)
		if owner != comment || s.timeout != 0 {
			added = append(added, s)
			continue
		}
		claimed = append(claimed, span{s.first, s.last, life{comment: comment}})
		if until, err := time.Parse(time.RFC3339, end); err == nil && until.After(now) {
			added = append(added, span{s.first, s.last, life{until.Sub(now), until.Sub(now), ByHand}})
		}
	}
	return joinNeighbours(union(claimed)), union(added)
}

// joinNeighbours makes one span of those that touch. They must all have the same life.
func joinNeighbours(spans []span) (joined []span) {
	for _, s := range spans {
		if n := len(joined) - 1; n >= 0 && joined[n].last.Next() == s.first {
			joined[n].last = s.last
		} else {
			joined = append(joined, s)
		}
	}
	return joined
}

// joinClaim is the reverse of splitClaim.
func joinClaim(claimed, added []span, now time.Time) []span {
	var lasting, timed []span
	for _, s := range added {
		if s.timeout == 0 {
			lasting = append(lasting, s)
		} else {
			timed = append(timed, s)
		}
	}
	_, hidden := subtract(timed, claimed)
	for i, s := range hidden {
		until := now.Add(s.left).Round(time.Second).UTC().Format(time.RFC3339)
		hidden[i].life = life{comment: claimed[0].comment + untilWord + until}
	}
	return overlay(slices.Concat(lasting, hidden, claimed, timed))
}
