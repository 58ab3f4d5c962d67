package daemon

import (
	"os"

	"autoban/internal/base/stored"
)

// Bookmark returns the file in which a source keeps its reading position. It is empty in a dry run.
func (c *Config) Bookmark(source string) string { return c.Beside(stored.Bookmark(source)) }

// pruneBookmarks deletes those of the sources that have left the configuration. One that came back would
// otherwise catch up on failures that another source has counted meanwhile.
func (c *Config) pruneBookmarks(jobs map[string]*job) {
	if !c.Enabled || c.StateFile == "" {
		return
	}
	for _, source := range stored.Bookmarked(c.StateFile) {
		if jobs[source] == nil {
			_ = os.Remove(c.Bookmark(source))
		}
	}
}
