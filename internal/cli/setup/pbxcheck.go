package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"autoban/internal/input/asteriskconf"
	"autoban/internal/modules"
)

// HasAsterisk reports whether a directory is an Asterisk's. One that holds only autoban.conf, or only peers, is not.
func HasAsterisk(dir string) bool {
	return slices.ContainsFunc([]string{"asterisk.conf", "manager.conf"}, func(name string) bool {
		_, err := os.Lstat(dir + "/" + name)
		return err == nil
	})
}

// PBXProbes is the part of autoban check that says what is not guarded on this host's Asterisk.
func PBXProbes(ctx context.Context, c *modules.Config) (probes []modules.Probe) {
	dir := cmp.Or(c.PeerDir, asteriskconf.DefaultDir)
	if !HasAsterisk(dir) {
		return nil
	}
	add := func(name, found string, err error) {
		probes = append(probes, modules.Probe{Name: name, Try: func(context.Context) (string, error) { return found, err }})
	}
	logIsRead := slices.ContainsFunc(c.Sources(), readsAsteriskLog)
	// An Asterisk whose files are elsewhere is in a container, and may have any address.
	logins := slices.DeleteFunc(modules.All[modules.AMI](c), func(source modules.AMI) bool {
		return dir == asteriskconf.DefaultDir && !isThisHost(ctx, source.Client.Address)
	})

	const unheard = "this host has an Asterisk, and no source hears it"
	switch {
	case logIsRead || len(logins) > 0:
	case c.LacksSource(nil) && len(c.Sources())+len(modules.All[*modules.Feed](c)) == 0:
		add("asterisk", "", errors.New(unheard+", so nothing at all is guarded: run autoban init --asterisk"))
	default:
		add("asterisk", "warning: "+unheard+": run autoban init --asterisk", nil)
	}

	conf, _ := asteriskconf.ReadManager(os.DirFS("/"), dir) // Without it there are no users to look at.
	for _, source := range logins {
		if u := conf.User(source.Client.Username); u != nil && asteriskconf.Filters(u, asteriskconf.Security) {
			add("asterisk", fmt.Sprintf("warning: the eventfilter of [%s] in %s may hide failures from %s: remove it", u.Name, u.File, source.Name), nil)
		}
	}
	for _, note := range asteriskconf.Notes(os.DirFS("/"), dir, logIsRead) {
		add("asterisk "+note.Topic, "note: "+note.Text, nil)
	}
	return probes
}

func readsAsteriskLog(source modules.Watched) bool {
	if source.Filter == nil {
		return false
	}
	filter := source.Filter.Name
	if source.Filter.Fail2ban != nil {
		filter = source.Filter.Fail2ban.Name
	}
	// Patterns of the user's own are known by their file.
	ownPatterns := filter == "" && slices.ContainsFunc(source.Files, func(file string) bool { return strings.Contains(file, "asterisk") })
	return ownPatterns || strings.HasPrefix(strings.ToLower(filter), "asterisk")
}

// isThisHost reports whether a server's host and port name one of this host's addresses.
func isThisHost(ctx context.Context, server string) bool {
	name, _, _ := net.SplitHostPort(server) // The configuration has checked it.
	if strings.EqualFold(name, "localhost") {
		return true
	}
	addrs, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", name) // The source's own probe tells of a name that does not resolve.
	own, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(addrs, func(addr netip.Addr) bool {
		return addr.Unmap().IsLoopback() || addr.Unmap().IsUnspecified() || slices.ContainsFunc(own, func(a net.Addr) bool {
			network, ok := a.(*net.IPNet)
			return ok && network.IP.Equal(addr.AsSlice())
		})
	})
}
