// Package account finds this host's users.
// It keeps no state. The blocklistd watcher and its module call it to read owners.
package account

import (
	"fmt"
	"os/user"
	"strconv"
)

// ID reads a user's name or number.
func ID(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		if u, unknown := user.Lookup(text); unknown == nil {
			id, err = strconv.ParseUint(u.Uid, 10, 32)
		}
	}
	if err != nil {
		return 0, fmt.Errorf("there is no user %.80q: write a name from /etc/passwd, or a number", text)
	}
	return uint32(id), nil
}
