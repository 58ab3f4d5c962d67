package notice

import (
	"slices"

	"autoban/internal/base/plural"
	"autoban/internal/core/judge"
)

// maxListed is how many jailings a digest can name. It counts the others.
const maxListed = 200

// A digest is what one mail or chat message says.
type digest struct {
	jailings int
	listed   []*Notice
	full     []*Notice // one for each policy
	alerts   []Alert   // the latest
}

func (d *digest) empty() bool { return d.jailings+len(d.full)+len(d.alerts) == 0 }

// urgent reports whether the digest should not wait for a storm to pass.
func (d *digest) urgent() bool {
	return len(d.full) > 0 || d.customers() > 0 || slices.ContainsFunc(d.alerts, func(a Alert) bool { return a.Kind != accountFailing })
}

func (d *digest) add(notices []*Notice, alerts []Alert) {
	for _, n := range notices {
		if n.Outcome != judge.Full {
			d.jailings++
			d.list(n)
		} else if !slices.ContainsFunc(d.full, func(other *Notice) bool { return other.Element.Set == n.Element.Set }) {
			d.full = append(d.full, n)
		}
	}
	d.alerts = append(d.alerts, alerts...)
	d.alerts = d.alerts[max(len(d.alerts)-maxAlerts, 0):]
}

// list puts customers first, so that no storm hides them.
func (d *digest) list(n *Notice) {
	place := len(d.listed)
	if n.cutsOffCustomer() {
		place = d.customers()
	}
	if place < maxListed {
		d.listed = slices.Insert(d.listed, place, n)
		d.listed = d.listed[:min(len(d.listed), maxListed)]
	}
}

func (d *digest) customers() (count int) {
	for count < len(d.listed) && d.listed[count].cutsOffCustomer() {
		count++
	}
	return count
}

func (d *digest) merge(later digest) {
	d.add(slices.Concat(later.listed, later.full), later.alerts)
	d.jailings += later.jailings - len(later.listed)
}

// subject holds nothing that a remote sender wrote.
func (d *digest) subject() string {
	switch {
	case len(d.full) > 0:
		return d.full[0].headline()
	case len(d.alerts) == 1:
		return d.alerts[0].Headline
	case len(d.alerts) > 1:
		return plural.Count(len(d.alerts), "alert")
	case d.jailings == 1:
		return d.listed[0].headline()
	case d.customers() > 0:
		return plural.Count(d.jailings, "jailing") + ", with " + plural.Count(d.customers(), "customer")
	case slices.ContainsFunc(d.listed, func(n *Notice) bool { return n.Harmless }):
		return plural.Count(d.jailings, "offender")
	}
	return plural.Count(d.jailings, "jailing")
}
