// Package retryafter reads how long an HTTP server asks its client to wait.
// It keeps no state. The feeds and the webhooks call it.
package retryafter

import (
	"net/http"
	"strconv"
	"time"
)

// Parse reads the value of a Retry-After header: seconds, which may have a fraction, or a date.
// It returns from a second up to longest, or 0 if the text names no time to come.
func Parse(text string, longest time.Duration) time.Duration {
	seconds, _ := strconv.ParseFloat(text, 64) // It is 0 for what is no number.
	if date, err := http.ParseTime(text); err == nil {
		seconds = time.Until(date).Seconds()
	}
	if seconds > 0 {
		return max(time.Duration(min(seconds, longest.Seconds())*float64(time.Second)), time.Second)
	}
	return 0
}
