package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"autoban/internal/addrlist"
	"autoban/internal/asteriskconf"
	"autoban/internal/config"
	"autoban/internal/hostname"
	"autoban/internal/roster"
	"autoban/internal/spared"
	"autoban/nftstate"
)

// sparedTasks has no digest, so a reload reads the peers and resolves all names again.
func sparedTasks(d *daemon, c *config.Config) ([]task, error) {
	return []task{{name: "peers and names", run: func(ctx context.Context, _ wiring) error {
		var freed []netip.Prefix
		return d.judge.Spared.Refresh(ctx, c.Spared(), d.log, func() error {
			if len(c.WhitelistNames) > 0 {
				if err := d.keeper.repair(true); err != nil {
					return err
				}
			}
			nets := d.judge.Spared.Networks()
			fresh := slices.DeleteFunc(slices.Clone(nets), func(net netip.Prefix) bool { return slices.Contains(freed, net) })
			freed = nets
			return d.free(c, fresh)
		})
	}}}, nil
}

// free lifts what was decided before nets were spared. It uses a connection of its own, so the enforcers, the
// fleet and the state file hear of it as they do of autoban del.
func (d *daemon) free(c *config.Config, nets []netip.Prefix) error {
	if len(nets) == 0 {
		return nil
	}
	d.judge.Hold(func() {}) // A decision that is under way may go by the old list.
	return withTable(c, func(table *nftstate.Table) error {
		freed, err := roster.Free(table, nets)
		for _, e := range freed {
			if e.Set.Role == nftstate.Jail {
				d.log.Info("freed", "addr", addrlist.Format(e.Net), "set", e.Set.String(), "because", d.judge.Spared.Why(e.Net))
			}
		}
		if err == nil && c.ASBan != nil {
			_, err = table.Remove(nftstate.Set{Role: nftstate.ASBan}, nets...)
		}
		return err
	})
}

func sparedProbes(c *config.Config) (probes []Probe) {
	_, err := os.Stat(c.PeerDir)
	if c.PeerDir != "" && (err == nil || c.PeerDir != asteriskconf.DefaultDir || len(c.AMIs) > 0) {
		probes = append(probes, Probe{"peers", func(ctx context.Context) (string, error) { return probePeers(ctx, c) }})
	}
	for _, name := range c.WhitelistNames {
		probes = append(probes, Probe{"whitelist " + name.Host, func(ctx context.Context) (string, error) {
			return describeNames(ctx, c, []hostname.Name{name})[name], nil
		}})
	}
	return probes
}

// probePeers fails only on a directory that the user has named. All else is a warning, since bans go on.
func probePeers(ctx context.Context, c *config.Config) (string, error) {
	peers := spared.ReadPeers(c.PeerDir)
	if _, err := os.Stat(c.PeerDir); err != nil && c.PeerDir != asteriskconf.DefaultDir {
		return "", peers.Problems[0]
	}
	names := describeNames(ctx, c, spared.Names(peers.List))
	var lines []string
	for _, p := range peers.List {
		if p.Net.IsValid() {
			lines = append(lines, addrlist.Format(p.Net)+" from "+p.Where())
		} else {
			lines = append(lines, fmt.Sprintf("%s (%s) from %s", p.Name.Host, names[p.Name], p.Where()))
		}
	}
	if len(lines) == 0 {
		lines = append(lines, "found none in "+c.PeerDir+": put your providers and trunks on the whitelist, by address or name, "+
			"or name Asterisk's configuration directory with the key peers")
	}
	for _, problem := range peers.Problems {
		lines = append(lines, "warning: "+problem.Error())
	}
	return strings.Join(lines, "\n"), nil
}

// describeNames resolves names, and says in a few words what came of each.
func describeNames(ctx context.Context, c *config.Config, names []hostname.Name) map[hostname.Name]string {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	cache, _ := hostname.OpenCache(c.Spared().CacheFile) // The daemon replaces a damaged one.
	texts := map[hostname.Name]string{}
	for a := range cache.Ask(ctx, names) {
		switch addrs := strings.Trim(fmt.Sprint(a.Addrs), "[]"); {
		case a.Err == nil:
			texts[a.Name] = addrs
		case addrs == "":
			texts[a.Name] = fmt.Sprintf("warning: it does not resolve, and has no address yet: %v", a.Err)
		default:
			texts[a.Name] = fmt.Sprintf("warning: it does not resolve, and keeps %s: %v", addrs, a.Err)
		}
	}
	return texts
}
