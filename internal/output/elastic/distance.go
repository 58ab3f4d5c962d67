package elastic

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/duration"
)

// A Distance says how far back to look. It is what follows "now-" in Elasticsearch's date math.
type Distance string

// ParseDistance reads date math such as 1M or 7d/d, which netban passes on as it is, or else a time such as 1h30m.
func ParseDistance(text string) (Distance, error) {
	const step = `[+-](\d{0,9})([yMwdhHms])|/[yMwdhHms]`
	if !regexp.MustCompile(`^(` + step + `)+$`).MatchString("-" + text) {
		d, err := duration.Parse(text)
		if err != nil {
			return "", fmt.Errorf("%w, or date math such as 1M or 7d/d", err)
		}
		seconds := int64((d + time.Second - 1) / time.Second)
		return bounded(text, Distance(fmt.Sprint(seconds, "s")), float64(seconds))
	}
	// The cluster works out the calendar. These lengths only show whether the result is in the past.
	const day = 24 * 60 * 60
	units := map[string]float64{"s": 1, "m": 60, "h": 3600, "H": 3600, "d": day, "w": 7 * day, "M": 30 * day, "y": 365 * day}
	var seconds float64
	for _, parts := range regexp.MustCompile(step).FindAllStringSubmatch("-"+text, -1) {
		n, _ := strconv.ParseFloat(cmp.Or(parts[1], "1"), 64) // It has only digits.
		if strings.HasPrefix(parts[0], "+") {
			n = -n
		}
		seconds += n * units[parts[2]]
	}
	if seconds == 0 && strings.Contains(text, "/") { // 0d/d is since midnight.
		return Distance(text), nil
	}
	return bounded(text, Distance(text), seconds)
}

// bounded keeps out a distance at which nothing would be counted, and one whose seconds overflow the cluster's integers.
func bounded(text string, d Distance, seconds float64) (Distance, error) {
	if seconds <= 0 || seconds > duration.Max.Seconds()/2 {
		return "", fmt.Errorf("%q must be above 0 and at most 50 years, such as 7d", text)
	}
	return d, nil
}
