package fleet

import (
	"net/netip"
	"time"

	"autoban/nftstate"
)

// Obeyed tells of an order that this node has carried out.
type Obeyed struct {
	Node string // where it was given
	Adds bool
	Sets []string
	Nets []netip.Prefix
	Term time.Duration
	Note string
}

// tellOf leaves out an order to jail, since the judge tells of each sentence that it adopts.
func (f *follower) tellOf(o order) {
	if f.Obeyed == nil || o.adds && o.sets[0].Role == nftstate.Jail {
		return
	}
	var sets []string
	for _, set := range f.setsOf(o) {
		sets = append(sets, set.String())
	}
	f.Obeyed(Obeyed{o.by, o.adds, sets, o.nets, o.length, o.note})
}
