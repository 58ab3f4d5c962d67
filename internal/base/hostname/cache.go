package hostname

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"autoban/internal/base/safefile"
)

// A Cache holds the last addresses of names. It is safe for concurrent use, but only one process may save it.
type Cache struct {
	path string // empty if there is no file to write

	mu    sync.Mutex // guards addrs
	addrs map[Name][]netip.Addr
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
	c := &Cache{path: path, addrs: map[Name][]netip.Addr{}}
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return c, nil
	} else if err != nil {
		return c, err
	}
	var file cacheFile
	err = json.Unmarshal(content, &file)
	if file.Version > formatVersion {
		c.path = ""
		return c, fmt.Errorf("%s is from a newer release, and is neither read nor replaced", path)
	} else if err != nil {
		return c, fmt.Errorf("%s is damaged: %w", path, err)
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
	return changed
}

// Save replaces the file, atomically, by one that holds just these names, unless it already does.
func (c *Cache) Save(names []Name) error {
	if c.path == "" {
		return nil
	}
	file := cacheFile{Version: formatVersion}
	for _, name := range names {
		if addrs := c.Addrs(name); len(addrs) > 0 {
			file.Names = append(file.Names, cacheEntry{name, addrs})
		}
	}
	content, err := json.Marshal(file)
	if err != nil {
		return err
	}
	old, _ := os.ReadFile(c.path) // What cannot be read is replaced.
	if bytes.Equal(old, content) || old == nil && len(file.Names) == 0 {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(c.path), 0o755); err != nil {
		return err
	}
	return safefile.Write(c.path, 0o644, content)
}
