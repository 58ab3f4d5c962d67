package notice

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/wake"
)

// An alertKind is also the event of a JSON post.
type alertKind string

const (
	partDown       alertKind = "down"
	partUp         alertKind = "up"
	accountFailing alertKind = "failing"
	testAlert      alertKind = "test"
)

// An alert is a notice of something other than a jail.
type alert struct {
	kind   alertKind
	time   time.Time
	detail string // may quote a remote sender

	part  string
	since time.Time // the part was first seen down

	addr            netip.Prefix
	policy, account string
}

func newTestAlert() alert {
	return alert{kind: testAlert, time: time.Now(), detail: "autoban check --notify sent this, and nothing is wrong"}
}

// headline sums up the alert in one line, which holds nothing that a remote sender wrote.
func (a alert) headline() string {
	switch a.kind {
	case partDown:
		return fmt.Sprintf("%s has been failing since %s", a.part, stamp(a.since))
	case partUp:
		return a.part + " no longer fails"
	case accountFailing:
		return "an account keeps failing from the trusted address " + addrlist.Format(a.addr)
	default:
		return "a test notice"
	}
}

func (a alert) policyLabel() string {
	if a.kind != accountFailing {
		return ""
	}
	return cmp.Or(a.policy, "default")
}

// maxAlerts is how many alerts are kept for a receiver that lags.
const maxAlerts = 200

// Alerts passes what the Lookout finds to every receiver. The zero value is ready for use.
type Alerts struct {
	added wake.Broadcast

	mu     sync.Mutex // guards the rest
	latest []alert
	total  int
}

func (s *Alerts) add(a alert) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = append(s.latest[max(len(s.latest)+1-maxAlerts, 0):], a)
	s.total++
	s.added.Send()
}

// An AlertReader is one receiver's place among the alerts.
type AlertReader struct {
	alerts *Alerts
	seen   int
}

// Reader returns a reader of the alerts from now on.
func (s *Alerts) Reader() *AlertReader {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &AlertReader{s, s.total}
}

// take returns the new alerts, and a channel that is closed when there are more. A nil reader never has any.
func (r *AlertReader) take() (fresh []alert, more <-chan struct{}) {
	if r == nil {
		return nil, nil
	}
	s := r.alerts
	s.mu.Lock()
	defer s.mu.Unlock()
	fresh = slices.Clone(s.latest[max(len(s.latest)-(s.total-r.seen), 0):])
	r.seen = s.total
	return fresh, s.added.Next()
}
