// Package bookmark remembers how far a watcher has read, so that a restart counts each line once.
// A Keeper owns one bookmark file. The logfile, journal and container watchers call it.
package bookmark

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"autoban/internal/base/health"
	"autoban/watchers"
)

const version = 1

type record[P any] struct {
	Version  int       `json:"version"`
	Saved    time.Time `json:"saved"`
	Position P         `json:"position"`
}

// A Keeper saves positions of type P in the background. A bookmark never gets ahead of the judge:
// it moves only when the events before it have been committed.
type Keeper[P any] struct {
	path string // empty if there is no bookmark
	log  *slog.Logger
	part *health.Part
	next chan P        // holds the latest position that is not saved yet
	done chan struct{} // closed when the saving goroutine has ended

	// Position is where the last run got to, and Saved when. Both are zero if that is not known.
	Position P
	Saved    time.Time
}

// Open reads the bookmark at path and keeps it until Close. With an empty path it keeps nothing.
// The context bounds the waits for the sink; see Grace.
func Open[P any](ctx context.Context, path string, sink watchers.Sink, log *slog.Logger) *Keeper[P] {
	k := &Keeper[P]{path: path, log: log, part: health.New(log, "bookmark"), next: make(chan P, 1), done: make(chan struct{})}
	if path != "" {
		k.load()
	}
	go k.keep(ctx, sink)
	return k
}

// Move says that all events before the position have been given to the sink. It never waits, and
// is for one goroutine only.
func (k *Keeper[P]) Move(position P) {
	if k.path == "" {
		return
	}
	select {
	case <-k.next:
	default:
	}
	k.next <- position
}

// Close returns when the last position has been saved.
func (k *Keeper[P]) Close() {
	close(k.next)
	<-k.done
	k.part.Close()
}

func (k *Keeper[P]) load() {
	// A bookmark that cannot be moved must not be used: each start would count the same lines again.
	f, err := os.OpenFile(k.path, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer f.Close()
	var r record[P]
	if err := json.NewDecoder(f).Decode(&r); err != nil || r.Version != version {
		k.log.Warn("bookmark is unreadable: starting from the end of the log", "path", k.path)
		return
	}
	k.Position, k.Saved = r.Position, r.Saved
}

func (k *Keeper[P]) keep(ctx context.Context, sink watchers.Sink) {
	defer close(k.done)
	for position := range k.next {
		if sink.Sync(ctx) != nil {
			continue
		}
		began := time.Now()
		k.part.Set(health.Because(k.save(position), "cannot save the bookmark: failures logged while autoban is down will not count", health.MakeRoom))
		// In a flood, saving gets a small share of the time.
		time.Sleep(min(max(10*time.Since(began), 2*time.Millisecond), 100*time.Millisecond))
	}
}

// save overwrites the file in place. Renaming a new one over it would make ext4 flush each time, and
// a bookmark torn by a power cut only costs the backlog.
func (k *Keeper[P]) save(position P) error {
	data, err := json.Marshal(record[P]{version, time.Now(), position})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(k.path), 0o755); err != nil {
		return err
	}
	f, err := os.OpenFile(k.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	n, err := f.Write(append(data, '\n'))
	if err != nil {
		_ = os.Remove(k.path) // A stale bookmark is worse than none.
	}
	return errors.Join(err, f.Truncate(int64(n)), f.Close())
}
