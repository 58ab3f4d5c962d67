package bans

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A Request is the arguments of add or del.
type Request struct {
	Sets   []string       // to change; none if there was no separator
	From   []string       // sets whose members are meant
	Nets   []netip.Prefix // addresses that were named
	Policy string
	Note   string         // for the elements that are added
	For    *time.Duration // in place of each set's usual time; ladder.Forever for ever
}

// A Mistake is an error in the arguments of a command. Nothing has been changed.
type Mistake struct{ error }

// Mistakef is fmt.Errorf for a Mistake.
func Mistakef(format string, args ...any) error { return Mistake{fmt.Errorf(format, args...)} }

func hasAll(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, All) })
}

// Members returns the networks that a request means: those named, and those in the sets named.
func (r Reader) Members(q Request) ([]netip.Prefix, error) {
	listings, err := r.List(q.From, q.Policy)
	nets := slices.Clone(q.Nets)
	for _, l := range listings {
		for _, e := range l.Elements {
			nets = append(nets, e.Net)
		}
	}
	return nets, err
}

// Plan returns the elements that add would write.
func (r Reader) Plan(q Request) ([]nftstate.Element, error) {
	if len(q.Sets) == 0 {
		q.Sets = []string{nftstate.Blacklist.String()}
	} else if hasAll(q.Sets) {
		return nil, Mistakef("nothing can be added to all sets: name them")
	}
	sets, err := r.Sets(q.Sets, q.Policy)
	if err != nil {
		return nil, err
	} else if q.Policy != "" && !slices.ContainsFunc(sets, func(s nftstate.Set) bool { return !s.Role.HoldsNetworks() }) {
		return nil, Mistakef("%s belongs to no policy: write add jail = ADDRESS, or leave out --policy", sets[0])
	}
	nets, err := r.Members(q)
	if err != nil {
		return nil, err
	}
	elements, err := ByHand(r.Settings, sets, nets, q.For)
	return Annotated(elements, q.Note), err
}

// Annotated gives each element a person's text, if there is one.
func Annotated(elements []nftstate.Element, text string) []nftstate.Element {
	for i := 0; i < len(elements) && text != ""; i++ {
		note := elements[i].Note()
		note.Text = text
		elements[i].Comment = note.String()
	}
	return elements
}

// ByHand returns the elements that put nets into sets, for a time or else for each set's usual one.
func ByHand(c *policies.Settings, sets []nftstate.Set, nets []netip.Prefix, length *time.Duration) ([]nftstate.Element, error) {
	elements, ruleset := make([]nftstate.Element, 0, len(sets)*len(nets)), c.Ruleset()
	for _, set := range sets {
		if set.PerPort() || set.Role == nftstate.ASBan || set.Role.ByAccount() || set.Role == nftstate.Customer {
			return nil, Mistakef("addresses cannot be added to %s by hand", set)
		}
		e := nftstate.Element{Key: nftstate.Key{Set: set}, Timeout: usualTime(c, set)}
		if length != nil {
			e.Timeout = *length
		}
		note := nftstate.Note{Source: nftstate.ByHand}
		if e.Timeout == ladder.Forever {
			note.Since = time.Now()
		} else if set.Role == nftstate.Parole {
			note.Sentence = max(e.Timeout-policyOf(c, set).WatchTime, time.Millisecond)
		}
		e.Comment, e.Left = note.String(), e.Timeout
		for _, net := range nets {
			e.Net = net
			if !set.Role.HoldsNetworks() {
				source := ruleset.Source(set, e.Net.Addr())
				if e.Net.Bits() < source.Bits() {
					return nil, Mistakef("%s holds single sources, and %s is a network: use the blacklist, with --for if you like",
						set, addrlist.Format(e.Net))
				}
				e.Net = source
			}
			elements = append(elements, e)
		}
	}
	return elements, nil
}

func policyOf(c *policies.Settings, set nftstate.Set) *policies.Policy {
	p, err := c.FindPolicy(set.Policy)
	if err != nil {
		return c.Policies[0] // Its own has left the configuration.
	}
	return p
}

func usualTime(c *policies.Settings, set nftstate.Set) time.Duration {
	p := policyOf(c, set)
	switch {
	case set.Role == nftstate.Watch:
		return p.WatchTime
	case set.Role == nftstate.Jail:
		return p.JailTime
	case set.Role == nftstate.Parole && p.JailTime != ladder.Forever:
		return p.JailTime + p.WatchTime
	case set.Role == nftstate.Trust:
		return cmp.Or(p.TrustTime, p.WatchTime)
	}
	return ladder.Forever
}

// Targets returns the sets and networks that del would act on.
func (r Reader) Targets(q Request) (sets []nftstate.Set, nets []netip.Prefix, err error) {
	if len(q.Sets) == 0 {
		q.Sets = []string{All}
	}
	sets, err = r.Sets(q.Sets, q.Policy)
	sets = withLogins(sets)
	switch {
	case err != nil:
		return nil, nil, err
	case slices.Contains(sets, nftstate.Set{Role: nftstate.ASBan}):
		return nil, nil, Mistakef("asban is edited by group, as in del asban = AS64496; to let one address in, whitelist it")
	case hasAll(q.From):
		return sets, Everything(), nil
	}
	nets, err = r.Members(q)
	return sets, nets, err
}

// withLogins keeps the two sets together that say who is a customer.
func withLogins(sets []nftstate.Set) []nftstate.Set {
	for _, set := range sets {
		for role, other := range map[nftstate.Role]nftstate.Role{nftstate.Login: nftstate.Customer, nftstate.Customer: nftstate.Login} {
			if twin := (nftstate.Set{Role: other, Policy: set.Policy}); set.Role == role && !slices.Contains(sets, twin) {
				sets = append(sets, twin)
			}
		}
	}
	return sets
}
