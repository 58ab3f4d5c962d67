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

// feedWord follows a claim's comment where only an allow feed makes the claim.
const feedWord = " feed"

// ByFeed is the comment of what is on the whitelist only because an allow feed lists it.
const ByFeed = ByConfig + feedWord

// FromFeed reports whether an element is an allow feed's alone. The feed's cache is its only record.
func (e Element) FromFeed() bool { return e.Comment == ByFeed }

// ClaimWhitelist is Claim for the configuration's own networks, and for those of its allow feeds.
func (t *Table) ClaimWhitelist(own, fed []netip.Prefix) error {
	return t.claim(Set{Role: Whitelist}, ByConfig, own, fed)
}

// Claim makes the elements that bear a comment, in a set of networks, cover just nets and for ever. What
// others have added stays theirs. Only the difference is written.
func (t *Table) Claim(set Set, comment string, nets []netip.Prefix) error {
	return t.claim(set, comment, nets, nil)
}

func (t *Table) claim(set Set, comment string, own, fed []netip.Prefix) error {
	return t.rewriteBoth(set, func(p *place, old []span) []span {
		now := time.Now()
		_, added := splitClaim(old, comment, now)
		claimed := slices.Concat(p.merged(own, life{comment: comment}), p.merged(fed, life{comment: comment + feedWord}))
		return joinClaim(overlay(claimed), added, now)
	})
}

// Yield hands what others have added within nets over to a claim, so that it goes when the claim does.
func (t *Table) Yield(set Set, comment string, nets []netip.Prefix) error {
	return t.rewriteBoth(set, func(p *place, old []span) []span {
		now, yielded := time.Now(), p.merged(nets, life{comment: comment})
		claimed, added := splitClaim(slices.Concat(old, yielded), strings.TrimSuffix(comment, feedWord), now)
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
	var fed []span
	for _, s := range spans {
		owner, end, _ := strings.Cut(s.comment, untilWord)
		if owner != comment && owner != comment+feedWord || s.timeout != 0 {
			added = append(added, s)
			continue
		}
		if owner == comment {
			claimed = append(claimed, span{s.first, s.last, life{comment: owner}})
		} else {
			fed = append(fed, span{s.first, s.last, life{comment: owner}})
		}
		if until, err := time.Parse(time.RFC3339, end); err == nil && until.After(now) {
			added = append(added, span{s.first, s.last, life{until.Sub(now), until.Sub(now), ByHand}})
		}
	}
	return joinNeighbours(overlay(append(claimed, fed...))), union(added)
}

// joinNeighbours makes one span of those that touch and have the same life.
func joinNeighbours(spans []span) (joined []span) {
	for _, s := range spans {
		if n := len(joined) - 1; n >= 0 && joined[n].last.Next() == s.first && joined[n].life == s.life {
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
		at, _ := slices.BinarySearchFunc(claimed, s.first, func(c span, addr netip.Addr) int { return c.last.Compare(addr) })
		hidden[i].life = life{comment: claimed[at].comment + untilWord + until}
	}
	return overlay(slices.Concat(lasting, hidden, claimed, timed))
}
