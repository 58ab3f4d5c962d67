package state

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"time"

	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Ensure makes the tables if the kernel lacks any of their sets, and fills those from the state file.
// It reports whether it had to. A live table of AutoBan's is taken over.
func (s *Store) Ensure(c *policies.Settings, table *nftstate.Table) (restored bool, err error) {
	if done, err := table.Installed(); done || err != nil {
		return false, err
	}
	defer s.lock()()
	legacy, err := table.LegacySnapshot()
	if err != nil {
		return false, err
	}
	err = table.Install(func() []nftstate.Element {
		restored = true
		if legacy.Legacy {
			return nil // Live state wins.
		}
		return s.read(c)
	})
	if err == nil && legacy.Legacy {
		s.log.Info("took over the table of AutoBan", "elements", len(legacy.Elements))
		err = table.Add(Current(c, legacy, 0)...)
	}
	if err == nil && restored {
		err = ClaimWhitelist(table, c.CachedWhitelist())
	}
	return restored, err
}

// ClaimWhitelist makes the whitelist hold the configuration's networks, and no longer those that have left it.
func ClaimWhitelist(table *nftstate.Table, nets []netip.Prefix) error {
	return table.Claim(nftstate.Set{Role: nftstate.Whitelist}, nftstate.ByConfig, nets)
}

// Merge adds to live tables what the state file has and they lack.
func (s *Store) Merge(c *policies.Settings, table *nftstate.Table) error {
	defer s.lock()()
	return table.Refill(s.read(c))
}

// read returns all that can be had from the state file. No fault in it may keep the firewall down.
func (s *Store) read(c *policies.Settings) []nftstate.Element {
	f, err := os.Open(s.path)
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			s.log.Warn("cannot read the state file, so no bans are restored", "error", err)
		}
		return nil
	}
	defer f.Close()
	snapshot, err := c.Ruleset().ReadSnapshot(f)
	if errors.Is(err, nftstate.ErrNewerFormat) {
		s.log.Warn("the state file is neither restored nor replaced", "file", s.path, "error", err)
	} else if err != nil {
		kept, keepErr := s.keepAside("damaged")
		s.log.Warn("the state file is damaged: what can be read is restored",
			"file", s.path, "error", errors.Join(err, keepErr), "elements", len(snapshot.Elements), "copy", kept)
	}
	if s.saved.Truncate(time.Millisecond).Equal(snapshot.Taken) {
		snapshot.Taken = s.saved // The wall clock may have stepped since.
	}
	return Current(c, snapshot, downtime(snapshot))
}

func downtime(snapshot nftstate.Snapshot) time.Duration {
	if snapshot.Taken.IsZero() {
		return 0
	}
	return time.Since(snapshot.Taken)
}

// Import reads a state file that the user has named, autoban's or AutoBan's, as it stands now.
func Import(r io.Reader, c *policies.Settings) ([]nftstate.Element, error) {
	snapshot, err := c.Ruleset().ReadSnapshot(r)
	if err != nil {
		return nil, fmt.Errorf("not a whole state file: %w", err)
	}
	return Current(c, snapshot, downtime(snapshot)), nil
}

// Current returns what is left of a snapshot after some downtime, with AutoBan's watch counts in autoban's form.
func Current(c *policies.Settings, snapshot nftstate.Snapshot, downtime time.Duration) []nftstate.Element {
	elements, watchTime := snapshot.After(downtime), c.Policies[0].WatchTime
	for i, e := range elements {
		count := int((e.Timeout - watchTime) / time.Second)
		if snapshot.Legacy && e.Set.Role == nftstate.Watch && count > 0 && count <= c.Policies[0].MaxCount {
			elements[i].Timeout, elements[i].Left = watchTime, min(e.Left, watchTime)
			elements[i].Comment = nftstate.Note{Failures: count}.String()
		}
	}
	return elements
}
