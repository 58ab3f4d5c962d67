package logfile

import (
	"time"

	"autoban/watchers"
)

const (
	// Time zones differ by quarters of an hour, and by no more than maxZoneGap.
	zoneStep   = 15 * time.Minute
	maxZoneGap = 26 * time.Hour
	// maxDelay is how long after its time a line may be read, and still have just been written.
	maxDelay = 10 * time.Second
)

// An arrival is what a file holds when it appears or starts over, and what it gets in its first moments.
// That may be a copy of an old log, so its lines go by their own times.
type arrival struct {
	until   time.Time
	end     int64
	rotated bool // the log was being followed under this name already
}

func (f *file) beginArrival(length time.Duration, rotated bool) {
	f.arrival = arrival{until: time.Now().Add(length), rotated: rotated}
	f.measureArrival()
}

func (f *file) measureArrival() {
	if !time.Now().Before(f.arrival.until) {
		return
	}
	if info, err := f.handle.Stat(); err == nil {
		f.arrival.end = info.Size()
	}
}

// arrivedOld reports whether an event is part of the arrival, and bears a time that is not the present.
func (f *file) arrivedOld(event watchers.Event) bool {
	if event.Time.IsZero() || f.Offset >= f.arrival.end && !time.Now().Before(f.arrival.until) {
		return false
	}
	age := time.Since(event.Time)
	if f.arrival.rotated && age.Abs() < maxZoneGap+maxDelay {
		age -= age.Round(zoneStep) // The writer may be in another zone.
	}
	return age.Abs() > maxDelay
}
