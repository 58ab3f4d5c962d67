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
	return len(d.full) > 0 || slices.ContainsFunc(d.alerts, func(a Alert) bool { return a.Kind != accountFailing })
}

func (d *digest) add(notices []*Notice, alerts []Alert) {
	for _, n := range notices {
		if n.Outcome != judge.Full {
			d.jailings++
			if len(d.listed) < maxListed {
				d.listed = append(d.listed, n)
			}
		} else if !slices.ContainsFunc(d.full, func(other *Notice) bool { return other.Element.Set == n.Element.Set }) {
			d.full = append(d.full, n)
		}
	}
	d.alerts = append(d.alerts, alerts...)
	d.alerts = d.alerts[max(len(d.alerts)-maxAlerts, 0):]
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
	case slices.ContainsFunc(d.listed, func(n *Notice) bool { return n.Harmless }):
		return plural.Count(d.jailings, "offender")
	}
	return plural.Count(d.jailings, "jailing")
}
