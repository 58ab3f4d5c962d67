// Package wake lets one goroutine tell another that there is work, without waiting for it.
// Each Signal belongs to the goroutine that receives it. The daemon, its modules and the logfile watcher use it.
package wake

// A Signal is received once, however often it was sent since the last time.
type Signal chan struct{}

// New returns a signal that has not been sent.
func New() Signal { return make(Signal, 1) }

// Send never waits.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}
