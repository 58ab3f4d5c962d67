package journal

import (
	"context"
)

// sampleSize is how many of the selected entries Check reads.
const sampleSize = 1000

// A Sample tells what the latest of the selected entries hold.
type Sample struct {
	Entries    int
	Recognised int // entries that the filter knows as its program's, failures or not
	NoAddress  int // entries that would count, but leave the client's address in doubt
}

// Check reads the latest of the selected entries. It fails if the journal cannot be read.
func (w *Watcher) Check(ctx context.Context) (Sample, error) {
	if _, err := w.end(ctx); err != nil {
		return Sample{}, err
	}
	entries, err := w.latest(ctx, sampleSize, w.matches...)
	r := w.newReader()
	sample := Sample{Entries: len(entries)}
	for _, entry := range entries {
		if r.recognises(entry) {
			sample.Recognised++
		}
		if r.filter.LacksAddress() {
			sample.NoAddress++
		}
	}
	return sample, err
}
