package daemon

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"time"

	"autoban/internal/core/spared"
)

// When a container restarts, Docker gives it a new network namespace, and leaves its sidecars in the old one.
var errStranded = errors.New("the network interfaces are gone, so nothing is guarded: restart autoban, " +
	"as a sidecar must after the container whose network it shares has restarted")

// restartTime is how long that container is given to come back, since Docker tries only once to restart a sidecar.
const restartTime = 5 * time.Second

// hasLink reports whether there is an interface with a hardware address. One that is merely down counts.
func hasLink() bool {
	interfaces, err := net.Interfaces()
	return err != nil || slices.ContainsFunc(interfaces, func(i net.Interface) bool { return len(i.HardwareAddr) > 0 })
}

func (d *Daemon) stranded() bool { return d.hadLink && !hasLink() }

// leaveIfStranded ends a container's main process once it is stranded, so that its restart policy can cure that.
func (d *Daemon) leaveIfStranded(ctx context.Context, host *spared.List) error {
	if !d.hadLink || os.Getpid() != 1 {
		return nil
	}
	var giveUp <-chan time.Time
	for {
		changed := host.Changed()
		if !d.stranded() {
			giveUp = nil
		} else if giveUp == nil {
			giveUp = time.After(restartTime)
		}
		select {
		case <-changed:
		case <-giveUp:
			return errStranded
		case <-ctx.Done():
			return nil
		}
	}
}
