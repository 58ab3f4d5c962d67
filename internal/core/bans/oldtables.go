package bans

import (
	"fmt"
	"net/netip"
	"slices"

	"autoban/internal/base/control"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// An OldTable is the name of a pair of tables that a change of the key table has left in the kernel.
type OldTable string

// Deletion returns the command that deletes the tables.
func (name OldTable) Deletion() string {
	return fmt.Sprintf("nft 'delete table ip %s; delete table ip6 %[1]s'", string(name))
}

// OldTables returns autoban's tables of other names that no daemon serves. A dry run has none, since it leaves
// the real ones in force on purpose.
func OldTables(c *policies.Settings, table *nftstate.Table) (old []OldTable, err error) {
	if c.DryRun {
		return nil, nil
	}
	names, err := table.OtherTables()
	if err != nil {
		return nil, fmt.Errorf("list the tables: %w", err)
	}
	for _, name := range slices.DeleteFunc(names, control.Running) {
		old = append(old, OldTable(name))
	}
	return old, nil
}

// oldTablesDropping returns the old tables that drop an address by their jails or lists.
func (r Reader) oldTablesDropping(addr netip.Addr) (dropping []OldTable, err error) {
	old, err := OldTables(r.Settings, r.Table)
	if err != nil {
		return nil, err
	}
	for _, name := range old {
		if banned, err := drops(r.tableNamed(name), addr); err != nil {
			return nil, err
		} else if banned {
			dropping = append(dropping, name)
		}
	}
	return dropping, nil
}

func (r Reader) tableNamed(name OldTable) *nftstate.Table {
	ruleset := r.Settings.Ruleset()
	ruleset.Table = string(name)
	return r.Table.With(ruleset)
}

func drops(table *nftstate.Table, addr netip.Addr) (bool, error) {
	if e, err := table.Covering(nftstate.Set{Role: nftstate.Whitelist}, addr); e.Exists() || err != nil {
		return false, err
	}
	rules, err := table.Dropped()
	for set := range rules {
		if found, err := covering(table, set, addr); len(found) > 0 || err != nil {
			return len(found) > 0, err
		}
	}
	return false, err
}
