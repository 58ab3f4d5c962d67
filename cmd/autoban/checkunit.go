package main

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"syscall"

	"autoban/internal/cli/unit"
)

// enterUnit does not return if the daemon runs under its systemd unit: the command starts over within the unit's
// limits. There it returns a finding that says so.
func (a *app) enterUnit(ctx context.Context) []finding {
	const name = "systemd unit"
	if limits := unit.Entered(); limits != "" {
		return []finding{{name, true, "everything is tried " + limits}}
	}
	if os.Geteuid() != 0 {
		return nil
	}
	limits, err := unit.Find(ctx)
	if limits != nil {
		var code int
		// The file is not opened here, since it may be a pipe. The daemon sees the default ones.
		code, err = limits.Rerun(cmp.Or(a.configPath, os.Getenv("AUTOBAN_CONFIG")))
		if err == nil {
			os.Exit(code)
		}
	}
	if err != nil {
		return []finding{{name, true, "warning: its limits cannot be taken on, so the daemon may be refused what passes here: " + err.Error()}}
	}
	return nil
}

// unitAdvice says what to do about an error that root would not get outside the unit.
func unitAdvice(err error) string {
	switch {
	case unit.Entered() == "":
		return ""
	case errors.Is(err, syscall.EROFS):
		return "\nThe unit lets the daemon write in few places. To add one, run systemctl edit autoban, add ReadWritePaths=DIRECTORY under [Service], and restart it."
	case errors.Is(err, fs.ErrPermission):
		return "\nThe unit limits the daemon's rights. To add one, run systemctl edit autoban, add SupplementaryGroups=GROUP under [Service], " +
			"or CapabilityBoundingSet=CAP_NET_BIND_SERVICE for a port below 1024, and restart it."
	}
	return ""
}
