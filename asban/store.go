package asban

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/safefile"
	"autoban/internal/base/textfile"
)

// A store is the directory of asban's files. All of them can be rebuilt, except the list of groups blocked by hand.
type store string

const (
	manualFile   = "manual"       // a group's name on each line
	blockedFile  = "blocked.json" // the outcome of the last round
	userSetsFile = "set-names"    // a line for each of the user's sets that has been filled
	cacheSuffix  = ".prefixes"    // after a group's name: the origin's version, then a prefix on each line

	roundLock = "lock"       // guards manualFile, blockedFile and the asban sets
	cacheLock = "cache.lock" // guards the cached prefixes, which Plan writes without roundLock
)

func (s store) path(name string) string { return filepath.Join(string(s), name) }

func (s store) read(name string) (string, error) {
	f, err := os.Open(s.path(name))
	if err != nil {
		return "", err
	}
	defer f.Close()
	return textfile.Read(f)
}

// write replaces a file, which every user may read whatever the umask. The caller holds the file's lock.
func (s store) write(name string, data []byte) error {
	if err := safefile.Write(s.path(name), 0o644, data); err != nil {
		return err
	}
	return os.Chmod(s.path(name), 0o644)
}

// lock makes the directory, and waits for roundLock or for the end of the context. It reports no error:
// a directory that cannot be written holds nothing to guard, and blocking must still work.
func (s store) lock(ctx context.Context) (unlock func()) {
	unlock, _ = safefile.Lock(ctx, s.path(roundLock))
	return unlock
}

func (s store) manual() (groups []Group, err error) {
	text, err := s.read(manualFile)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return nil, nil
	}
	for name := range strings.FieldsSeq(text) {
		g, err := ParseGroup(name)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.path(manualFile), err)
		} else if !slices.Contains(groups, g) {
			groups = append(groups, g)
		}
	}
	return groups, err
}

func (s store) setManual(groups []Group) error {
	var text []byte
	for _, g := range groups {
		text = fmt.Appendln(text, g)
	}
	if err := s.write(manualFile, text); err != nil {
		return fmt.Errorf("store the groups blocked by hand: %w", err)
	}
	return nil
}

type record struct {
	Group   Group `json:"group"`
	Sources int   `json:"sources"`
	Manual  bool  `json:"manual"`
}

// blocked returns the groups that the last round blocked. A missing or damaged file counts as empty, since it
// only gives names to what the kernel holds.
func (s store) blocked() []record {
	records, err := safefile.ReadJSON[[]record](s.path(blockedFile))
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(records, func(r record) bool { return r.Group == Group{} })
}

func (s store) setBlocked(records []record) error {
	if slices.Equal(records, s.blocked()) {
		return nil
	}
	if err := safefile.WriteJSON(s.path(blockedFile), 0o644, records, "\n"); err != nil {
		return err
	}
	return os.Chmod(s.path(blockedFile), 0o644)
}

type cacheEntry struct {
	space   space
	version string
	age     time.Duration
}

// cached returns false if a group's prefixes are missing or damaged.
func (s store) cached(g Group) (cacheEntry, bool) {
	if g.kind() == bySize {
		return cacheEntry{space: spaceOf(g.net)}, true
	}
	info, statErr := os.Stat(s.path(g.String() + cacheSuffix))
	text, err := s.read(g.String() + cacheSuffix)
	if statErr != nil || err != nil {
		return cacheEntry{}, false
	}
	c, ok := parseCache(text)
	c.age = time.Since(info.ModTime()).Abs() // The clock may have been wrong then.
	return c, ok
}

func parseCache(text string) (cacheEntry, bool) {
	header, list, ok := strings.Cut(text, "\n")
	version, isHeader := strings.CutPrefix(header, "# ")
	if !ok || !isHeader {
		return cacheEntry{}, false
	}
	var nets []netip.Prefix
	for line := range strings.FieldsSeq(list) {
		net, _ := netip.ParsePrefix(line)
		if !blockable(net) {
			return cacheEntry{}, false
		}
		nets = append(nets, net)
	}
	return cacheEntry{space: spaceOf(nets...), version: version}, true
}

func (s store) cache(ctx context.Context, g Group, version string, nets []netip.Prefix) error {
	text := []byte("# " + version + "\n")
	for _, net := range nets {
		text = append(net.AppendTo(text), '\n')
	}
	unlock, err := safefile.Lock(ctx, s.path(cacheLock))
	if err != nil {
		return err
	}
	defer unlock()
	return s.write(g.String()+cacheSuffix, text)
}

// prune deletes the cached prefixes that have long been out of use.
func (s store) prune(inUse map[Group]space) {
	entries, _ := os.ReadDir(string(s))
	for _, entry := range entries {
		name, isCache := strings.CutSuffix(entry.Name(), cacheSuffix)
		g, _ := ParseGroup(name)
		if _, used := inUse[g]; isCache && !used {
			if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > keepLastFor {
				_ = os.Remove(s.path(entry.Name()))
			}
		}
	}
}
