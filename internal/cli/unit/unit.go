// Package unit finds out within which limits systemd runs the daemon, and runs a command again within the same.
// It keeps no state. The check command calls it, so that root's own rights cannot hide what the daemon is refused.
package unit

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"autoban/internal/base/account"
)

const name = "autoban.service"

// Limits are the rights of the unit's process.
type Limits struct {
	pid               int // 0 unless it is running
	ids               syscall.Credential
	bounding, ambient capabilities
}

// Find returns nil unless systemd runs the unit, or will at the next boot.
// A running daemon has the last word, since an edit to the unit does nothing until a restart.
func Find(ctx context.Context) (*Limits, error) {
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	out, err := exec.CommandContext(ctx, "systemctl", "show", name, "--property",
		"MainPID,ActiveState,UnitFileState,User,Group,SupplementaryGroups,CapabilityBoundingSet,AmbientCapabilities").Output()
	if err != nil {
		return nil, fmt.Errorf("systemctl show %s: %w", name, err)
	}
	unit := properties(string(out), "=")
	pid, _ := strconv.Atoi(unit["MainPID"]) // Without one, it is not running.
	switch {
	case pid != 0 && unit["ActiveState"] != "activating":
		return ofProcess(pid)
	case unit["ActiveState"] == "inactive" && !strings.HasPrefix(unit["UnitFileState"], "enabled"):
		return nil, nil
	}
	return ofSettings(unit)
}

func properties(text, separator string) map[string]string {
	values := map[string]string{}
	for line := range strings.Lines(text) {
		key, value, _ := strings.Cut(line, separator)
		values[key] = strings.TrimSpace(value)
	}
	return values
}

func ofProcess(pid int) (*Limits, error) {
	path := fmt.Sprintf("/proc/%d/status", pid)
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	l, status := &Limits{pid: pid}, properties(string(text), ":")
	_, errIDs := fmt.Sscan(status["Uid"], &l.ids.Uid)
	_, errRest := fmt.Sscanf(status["CapBnd"]+" "+status["CapAmb"]+" "+status["Gid"], "%x %x %d", &l.bounding, &l.ambient, &l.ids.Gid)
	if err := cmp.Or(errIDs, errRest); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	l.ids.Groups, err = groupIDs(strings.Fields(status["Groups"]))
	if err != nil {
		return nil, err
	}
	return l, nil
}

func ofSettings(unit map[string]string) (*Limits, error) {
	l := &Limits{bounding: parseCapabilities(unit["CapabilityBoundingSet"]), ambient: parseCapabilities(unit["AmbientCapabilities"])}
	primary, more := "0", strings.Fields(unit["SupplementaryGroups"])
	if unit["User"] != "" {
		uid, err := account.ID(unit["User"])
		if err != nil {
			return nil, err
		}
		l.ids.Uid = uid
		if u, err := user.LookupId(fmt.Sprint(uid)); err == nil {
			own, _ := u.GroupIds() // Fewer groups can only make the check stricter.
			primary, more = u.Gid, append(more, own...)
		}
	}
	ids, err := groupIDs(slices.Insert(more, 0, cmp.Or(unit["Group"], primary)))
	if err != nil {
		return nil, err
	}
	l.ids.Gid, l.ids.Groups = ids[0], ids[1:]
	return l, nil
}

// groupIDs reads names and numbers.
func groupIDs(groups []string) (ids []uint32, err error) {
	for _, group := range groups {
		if g, err := user.LookupGroup(group); err == nil {
			group = g.Gid
		}
		id, err := strconv.ParseUint(group, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("%s names the group %q, which is not in /etc/group", name, group)
		}
		ids = append(ids, uint32(id))
	}
	return ids, nil
}
