package asban

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"autoban/nftstate"
)

// ReleaseUserSets removes the blocks from every set that a Blocker with this directory has filled.
// Call it when there is to be no Blocker any more.
func ReleaseUserSets(table *nftstate.Table, dir string) error {
	return store(dir).keepUserSets(table, nil)
}

// keepUserSets notes the sets that are filled from now on, and removes the blocks from those that were filled before.
func (s store) keepUserSets(table *nftstate.Table, names []nftstate.UserSetName) (fault error) {
	before, _ := s.read(userSetsFile) // Without the file, no set is known to have been filled.
	var after strings.Builder
	for _, name := range names {
		fmt.Fprintln(&after, name)
	}
	for line := range strings.Lines(before) {
		name, err := nftstate.ParseUserSetName(line)
		if err != nil || slices.Contains(names, name) {
			continue
		}
		set, err := table.UserSet(name)
		if err == nil && set.Intervals {
			err = set.Claim(comment, nil)
		}
		if err != nil && !errors.Is(err, nftstate.ErrMissing) {
			fault = errors.Join(fault, err)
			fmt.Fprintln(&after, name)
		}
	}
	if after.String() == before {
		return fault
	}
	_ = os.MkdirAll(string(s), 0o755) // Writing the file reports what is wrong.
	return errors.Join(fault, s.write(userSetsFile, []byte(after.String())))
}
