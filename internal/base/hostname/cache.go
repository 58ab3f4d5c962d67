package hostname

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"

	"autoban/internal/base/safefile"
)

// A Cache holds the last addresses of names. It is safe for concurrent use, but only one process may save it.
type Cache struct {
	path string // empty if there is no file to write

	mu      sync.Mutex // guards the rest
	addrs   map[Name][]netip.Addr
	origins map[Name]*origins // not in the file
}

const formatVersion = 1

type cacheFile struct {
	Version int          `json:"version"`
	Names   []cacheEntry `json:"names"`
}

type cacheEntry struct {
	Name
	Addrs []netip.Addr `json:"addrs"`
}

// OpenCache reads the file at path, if there is one. With an error it returns an empty cache, which is usable.
func OpenCache(path string) (*Cache, error) {
	c := &Cache{path: path, addrs: map[Name][]netip.Addr{}, origins: map[Name]*origins{}}
	file, err := safefile.ReadJSON[cacheFile](path)
	if file.Version > formatVersion {
		c.path = ""
		return c, fmt.Errorf("%s is from a newer release, and is neither read nor replaced", path)
	} else if err != nil {
		return c, err
	}
	for _, e := range file.Names {
		c.addrs[e.Name] = slices.DeleteFunc(e.Addrs, func(addr netip.Addr) bool { return !addr.IsValid() })
	}
	return c, nil
}

// Addrs returns the last addresses of a name. The caller must not change them.
func (c *Cache) Addrs(name Name) []netip.Addr {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.addrs[name]
}

// last returns the last addresses of a name, and where they came from.
func (c *Cache) last(name Name) Answer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Answer{Name: name, Addrs: c.addrs[name], origins: cmp.Or(c.origins[name], &origins{unknown: c.addrs[name]})}
}

// Networks returns the last addresses of names, each as a network.
func (c *Cache) Networks(names ...Name) (nets []netip.Prefix) {
	for _, name := range names {
		for _, addr := range c.Addrs(name) {
			nets = append(nets, netip.PrefixFrom(addr, addr.BitLen()))
		}
	}
	return nets
}

// Put takes in an answer, and reports whether it differs from the last.
func (c *Cache) Put(a Answer) (changed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	changed = !slices.Equal(c.addrs[a.Name], a.Addrs)
	c.addrs[a.Name] = a.Addrs
	c.origins[a.Name] = a.origins
	return changed
}

func (c *Cache) keepOnly(names []Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name := range c.addrs {
		if !slices.Contains(names, name) {
			delete(c.addrs, name)
			delete(c.origins, name)
		}
	}
}

// Save replaces the file, atomically, by one that holds just these names, unless it already does.
// It forgets all other names, so that one which is configured again does not spare the address that it once had.
func (c *Cache) Save(names []Name) error {
	c.keepOnly(names)
	if c.path == "" {
		return nil
	}
	file := cacheFile{Version: formatVersion}
	for _, name := range names {
		if addrs := c.Addrs(name); len(addrs) > 0 {
			file.Names = append(file.Names, cacheEntry{name, addrs})
		}
	}
	if _, err := os.Stat(c.path); err != nil && len(file.Names) == 0 {
		return nil
	}
	return safefile.WriteJSON(c.path, safefile.Private, file, "")
}
