package ladder

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A window counts failures for a policy that must never be stricter than fail2ban.
//
// fail2ban documents findtime as a sliding window, but keeps one count, which it scales down as time passes. That
// estimate is now above the true count and now below it. So a window keeps both: it is due when the estimate
// reaches the limit, which is when fail2ban bans, and only if the failures in the true window bear that out.
type window struct {
	estimate int
	span     time.Duration // which the estimate covers, up to the last failure
	marks    []mark        // the oldest first
}

// A mark stands for failures that were no older than its age at the time of the last one.
type mark struct {
	age   time.Duration
	count int
}

// pass moves the time of the last failure forward.
func (w *window) pass(gap, length time.Duration) {
	if w.estimate > 0 {
		w.span += gap
	}
	if w.span > length {
		w.estimate = int(math.RoundToEven(float64(w.estimate) / w.span.Seconds() * length.Seconds()))
		w.span = length
	}
	for i := range w.marks {
		w.marks[i].age += gap
	}
	w.marks = slices.DeleteFunc(w.marks, func(m mark) bool { return m.age >= length })
}

// add counts failures that came some time before the last, and reports whether one of them earns a sentence.
func (w *window) add(count int, age time.Duration, limit int) (due bool) {
	counted := w.count()
	at, _ := slices.BinarySearchFunc(w.marks, age, func(m mark, age time.Duration) int { return int(age.Milliseconds() - m.age.Milliseconds()) })
	w.marks = slices.Insert(w.marks, at, mark{age, count})
	for limit > 0 && count >= limit-w.estimate && !due {
		needed := max(limit-w.estimate, 1)
		count, counted = count-needed, counted+needed
		due = counted >= limit
		w.estimate, w.span = 0, 0 // Here fail2ban bans, and starts anew.
	}
	w.estimate = min(w.estimate, math.MaxInt32-count) + count
	return due
}

func (w *window) count() (sum int) {
	for _, m := range w.marks {
		sum = min(sum, math.MaxInt32-m.count) + m.count
	}
	return sum
}

// maxRecent is the room that a watch's comment has for a window.
const maxRecent = 48

// encode writes "ESTIMATE.SPAN.COUNT.AGE.COUNT.AGE" in base 36, with times in milliseconds. Until that fits, it
// takes the failures of one mark to be as old as those before them, which can only make them count for less long.
func (w *window) encode() string {
	for {
		var numbers []string
		for _, m := range slices.Concat([]mark{{w.span, w.estimate}}, w.marks) {
			millis := (m.age + time.Millisecond - 1).Milliseconds()
			numbers = append(numbers, strconv.FormatInt(int64(m.count), 36), strconv.FormatInt(millis, 36))
		}
		text := strings.Join(numbers, ".")
		if len(text) <= maxRecent || len(w.marks) < 2 {
			return text
		}
		w.mergeCheapest()
	}
}

func (w *window) mergeCheapest() {
	cost := func(i int) float64 { return float64(w.marks[i].count) * float64(w.marks[i-1].age-w.marks[i].age) }
	best := 1
	for i := 2; i < len(w.marks); i++ {
		if cost(i) < cost(best) {
			best = i
		}
	}
	older := &w.marks[best-1]
	older.count = (&window{marks: w.marks[best-1 : best+1]}).count()
	w.marks = slices.Delete(w.marks, best, best+1)
}

// decodeWindow takes a text that it cannot read for an empty window.
func decodeWindow(text string) window {
	var marks []mark
	for pair := range slices.Chunk(strings.Split(text, "."), 2) {
		count, errCount := strconv.ParseUint(pair[0], 36, 31)
		millis, errAge := strconv.ParseUint(pair[len(pair)-1], 36, 42)
		if len(pair) < 2 || errCount != nil || errAge != nil {
			return window{}
		}
		marks = append(marks, mark{time.Duration(millis) * time.Millisecond, int(count)})
	}
	return window{estimate: marks[0].count, span: marks[0].age, marks: marks[1:]}
}

// countInWindow returns the count and the window after some more failures, and whether those earn a sentence.
func (p Policy) countInWindow(s *Standing, count int, age time.Duration) (failures int, recent string, due bool) {
	var (
		w   window
		gap time.Duration
	)
	if s.Watch.Held {
		w, gap = decodeWindow(s.Recent), s.Watch.served(age)
	}
	w.pass(max(gap, 0), p.WatchTime)
	due = w.add(count, max(-gap, 0), p.MaxCount)
	return max(min(w.estimate, w.count()), 1), w.encode(), due
}
