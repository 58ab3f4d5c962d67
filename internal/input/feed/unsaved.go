package feed

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"

	"autoban/internal/base/safefile"
)

// A draft is what a feed's files should hold.
type draft struct {
	copy    *snapshot // nil if the file has it
	attempt *attempt  // likewise
	fault   error     // why it could not be written
}

// unsaved stands in for the files that a full or read-only disk has not taken, and is read before them. Like them,
// it belongs to the whole process: it outlasts a reload, and the whitelist and the metrics go by it too.
var unsaved = struct {
	sync.Mutex
	drafts map[draftKey]draft
}{drafts: map[draftKey]draft{}}

type draftKey struct{ dir, name string }

func (s Settings) draft() draft {
	unsaved.Lock()
	defer unsaved.Unlock()
	return unsaved.drafts[draftKey{s.Dir, s.Name}]
}

// save writes a draft, or else keeps it in memory. The caller holds the feed's lock.
func (s Settings) save(d draft) error {
	d.fault = s.write(&d)
	unsaved.Lock()
	defer unsaved.Unlock()
	if d.fault == nil {
		delete(unsaved.drafts, draftKey{s.Dir, s.Name})
	} else {
		unsaved.drafts[draftKey{s.Dir, s.Name}] = d
	}
	return d.fault
}

// write records no attempt without its copy, or the next start would take the old copy for fresh.
func (s Settings) write(d *draft) error {
	_ = os.MkdirAll(s.Dir, 0o755) // Writing meets the same fault.
	if d.copy != nil {
		if err := safefile.Replace(s.path(".list"), safefile.Private, d.copy.encode); err != nil {
			return unsavedError(s.path(".list"), err)
		}
		d.copy = nil
	}
	if d.attempt != nil {
		err := safefile.WriteJSON(s.path(".json"), safefile.Private, d.attempt, "\n")
		if err != nil {
			return unsavedError(s.path(".json"), err)
		}
	}
	return nil
}

func unsavedError(path string, cause error) error {
	return fmt.Errorf("the update will not outlast a restart: write %s: %w", path, cause)
}

// forgetDrafts is Prune for what is in memory.
func forgetDrafts(dir string, keep []string) {
	unsaved.Lock()
	defer unsaved.Unlock()
	maps.DeleteFunc(unsaved.drafts, func(key draftKey, _ draft) bool { return key.dir == dir && !slices.Contains(keep, key.name) })
}
