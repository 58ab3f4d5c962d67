package daemon

import (
	"os"
	"path/filepath"
	"strings"
)

const bookmarkSuffix = ".bookmark"

// Bookmark returns the file in which a source keeps its reading position. It is empty in a dry run.
func (c *Config) Bookmark(source string) string { return c.Beside(source + bookmarkSuffix) }

// pruneBookmarks deletes those of the sources that have left the configuration. One that came back would
// otherwise catch up on failures that another source has counted meanwhile.
func (c *Config) pruneBookmarks(jobs map[string]*job) {
	if !c.Enabled || c.StateFile == "" {
		return
	}
	dir, prefix := filepath.Dir(c.StateFile), filepath.Base(c.StateFile)+"."
	files, _ := os.ReadDir(dir) // Saving the state tells of a fault here.
	for _, f := range files {
		rest, beside := strings.CutPrefix(f.Name(), prefix)
		if source, ok := strings.CutSuffix(rest, bookmarkSuffix); beside && ok && jobs[source] == nil {
			_ = os.Remove(filepath.Join(dir, f.Name()))
		}
	}
}
