// Package moment writes down a point in time so that a step of the wall clock does not move it.
// The state file's journal and the stamps of the kernel's tables use it.
package moment

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Moment is a reading of the wall clock, and of the clock that the kernel's timeouts follow.
type Moment struct {
	Wall   time.Time
	boot   string // empty if there is only the wall clock
	uptime time.Duration
}

const unknownBoot = "-"

var thisBoot = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if len(id) < 8 {
		return unknownBoot
	}
	return string(id[:8])
})

func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // Every kernel has it.
	return time.Duration(now.Nano())
}

// Now returns the present moment.
func Now() Moment { return Moment{time.Now().Round(0), thisBoot(), uptime()} }

// Uptime returns how long the machine had been running.
func (m Moment) Uptime() time.Duration { return m.uptime }

// InThisBoot reports whether the machine has not restarted since.
func (m Moment) InThisBoot() bool { return m.boot == thisBoot() && m.uptime <= uptime() }

// Since returns how long ago it was. Only across a reboot does that depend on the wall clock.
func (m Moment) Since() time.Duration {
	if m.InThisBoot() {
		return uptime() - m.uptime
	}
	return max(time.Since(m.Wall), 0)
}

const timeFormat = "2006-01-02T15:04:05.000Z"

// String returns three words: the time, the boot's id and the milliseconds since that boot.
func (m Moment) String() string {
	boot := m.boot
	if boot == "" {
		boot = unknownBoot
	}
	return fmt.Sprint(m.Wall.UTC().Format(timeFormat), " ", boot, " ", m.uptime.Milliseconds())
}

// Parse reads the start of a text as String writes it.
func Parse(text string) (m Moment, err error) {
	var wall string
	if _, err := fmt.Sscan(text, &wall, &m.boot, &m.uptime); err != nil {
		return Moment{}, err
	}
	m.uptime *= time.Millisecond
	m.Wall, err = time.Parse(timeFormat, wall)
	return m, err
}
