package daemon

import (
	"context"
	"errors"
	"fmt"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"autoban/internal/base/control"
)

// The requests that the daemon's main loop carries out. A reload answers with the configuration's warnings.
const (
	AskReload = "reload"
	AskIdle   = "idle"
)

// The reasons to idle.
const (
	disabled = "disabled by enabled = no"
	purged   = "stopped by autoban purge"
)

// An order is a request to reload, or else to idle.
type order struct {
	idle bool
	done chan error
}

// takeOrders passes requests to the main loop until stop is called.
func (d *Daemon) takeOrders(ctx context.Context) (stop func()) {
	give := func(idle bool) error {
		o := order{idle, make(chan error, 1)}
		select {
		case d.orders <- o:
			return <-o.done
		case <-ctx.Done():
			return errors.New("it is stopping")
		}
	}
	stopReload := control.Handle(d.Control, AskReload, func(struct{}) ([]string, error) {
		err := give(false)
		return d.Config().Warnings, err
	})
	stopIdle := control.Handle(d.Control, AskIdle, func(struct{}) (bool, error) { return true, give(true) })
	return func() {
		stopReload()
		stopIdle()
	}
}

// idleUntilReload leaves the kernel alone until a reload brings a configuration that is enabled.
// It returns false if the context ends first.
func (d *Daemon) idleUntilReload(ctx context.Context) bool {
	for {
		if !d.Config().Enabled {
			d.idle.Store(new(disabled))
		}
		d.Log.Warn(*d.idle.Load()+": idling", "config", d.Config().Path)
		notify(systemd.SdNotifyReady)
		o := order{done: make(chan error, 1)}
		select {
		case <-ctx.Done():
			return false
		case <-d.options.Reload:
		case o = <-d.orders:
		}
		if o.idle {
			o.done <- nil
			continue
		}
		next, err := d.reread()
		if err != nil {
			d.Log.Error(notReloaded, "error", err)
			o.done <- fmt.Errorf("%s: %w", notReloaded, err)
			continue
		}
		d.adopt(next)
		o.done <- nil
		if next.Enabled {
			return true
		}
	}
}
