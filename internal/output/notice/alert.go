package notice

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/base/wake"
)

// A Kind of alert is one lower-case word. It is also the event of a JSON post.
type Kind string

const (
	partDown       Kind = "down"
	partUp         Kind = "up"
	accountFailing Kind = "failing"
	testAlert      Kind = "test"
)

// TollFraud is the kind that never waits for a digest, since each minute costs money.
const TollFraud Kind = "calls"

// An Alert is a notice of something other than a jail. It needs only a kind and a headline.
type Alert struct {
	Kind     Kind
	Headline string // one line with nothing that a client wrote, since it goes into subjects and titles
	Detail   string // may quote a client; it is cut at template.MaxValue
	Account  string
	Addr     netip.Prefix
	Cure     string // what to do, in whole sentences
	// Policy is a label, such as "default". Only that policy's receivers get the alert. Without one, all do.
	Policy string

	time    time.Time
	part    string
	since   time.Time // the part was first seen down
	leftOut int       // alerts of its kind, since the last one that went out
}

func newTestAlert() Alert {
	return Alert{Kind: testAlert, Headline: "a test notice", Detail: "autoban check --notify sent this, and nothing is wrong", time: time.Now()}
}

// advice is the cure on one line, and a word on the alerts that did not go out.
func (a Alert) advice() string {
	advice := strings.Fields(a.Cure)
	if a.leftOut > 0 {
		advice = append(advice, fmt.Sprintf("Before this one, %d of its kind came too fast to be sent.", a.leftOut))
	}
	return strings.Join(advice, " ")
}

// Of each kind that is raised, so many go out in a row, and then one in each interval.
const (
	alertBurst    = 30
	alertInterval = time.Minute
)

// A quota keeps a flood of one kind from pushing out the others.
type quota struct {
	*rate.Limiter
	leftOut int
}

// Raise sends an alert to all who take alerts, ahead of any pause between digests. It never waits, and any task may
// call it. The caller logs the matter, since there may be no receiver, and raises it once and not for each event.
func (s *Alerts) Raise(a Alert) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.quotas == nil {
		s.quotas = map[Kind]*quota{}
	}
	q := s.quotas[a.Kind]
	if q == nil {
		q = &quota{Limiter: rate.NewLimiter(rate.Every(alertInterval), alertBurst)}
		s.quotas[a.Kind] = q
	}
	if !q.Allow() {
		q.leftOut++
		return
	}
	a.time, a.leftOut = time.Now(), q.leftOut
	q.leftOut = 0
	s.addLocked(a)
}

// maxAlerts is how many alerts are kept for a receiver that lags.
const maxAlerts = 200

// Alerts passes alerts to every receiver. The zero value is ready for use.
type Alerts struct {
	added wake.Broadcast

	mu     sync.Mutex // guards the rest
	latest []Alert
	total  int
	quotas map[Kind]*quota
}

func (s *Alerts) add(a Alert) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.addLocked(a)
}

func (s *Alerts) addLocked(a Alert) {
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
func (r *AlertReader) take() (fresh []Alert, more <-chan struct{}) {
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
