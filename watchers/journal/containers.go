package journal

import (
	"bytes"
	"encoding/json"
	"slices"

	"autoban/internal/base/lines"
	"autoban/watchers"
	"autoban/watchers/filter"
)

// This file reads what Docker and Podman write for a container. The engine is the writer, and the tag is the container's,
// so the journal cannot vouch for the program. The operator does, by selecting the container.

// An entry is one of the journal's, with what an engine has added.
type entry struct {
	filter.Entry
	stream  string // the container and its output; empty unless the selection vouches for the entry
	partial bool   // the line goes on in the stream's next entry
}

// containerFields are those by which a selection can name a container.
var containerFields = []string{"CONTAINER_NAME", "CONTAINER_ID", "CONTAINER_ID_FULL", "CONTAINER_TAG", "IMAGE_NAME", "SYSLOG_IDENTIFIER"}

// engineUIDs returns the users whose engines may speak for a container: root, and those that the
// selection names. Without a container in the selection there are none.
func engineUIDs(selection []Match) []string {
	if !slices.ContainsFunc(selection, func(m Match) bool { return slices.Contains(containerFields, m.field) }) {
		return nil
	}
	uids := []string{"0"}
	for _, m := range selection {
		if m.field == "_UID" {
			uids = append(uids, m.value)
		}
	}
	return uids
}

func (w *Watcher) parse(line []byte) (e entry, err error) {
	e.Entry, err = filter.ParseEntry(line)
	if err != nil || w.engineUIDs == nil || !bytes.Contains(line, []byte(`"CONTAINER_ID"`)) {
		return e, err
	}
	var fields map[string]json.RawMessage
	err = json.Unmarshal(line, &fields)
	text := func(name string) (value string) {
		_ = json.Unmarshal(fields[name], &value) // A field that is no plain text is as good as none.
		return value
	}
	if id := text("CONTAINER_ID"); id != "" && slices.Contains(w.engineUIDs, text("_UID")) {
		e.stream = id + "/" + text("PRIORITY")
		e.partial = text("CONTAINER_PARTIAL_MESSAGE") == "true"
	}
	return e, err
}

// A reader applies a filter to entries, in order.
type reader struct {
	filter *filter.Filter
	pieces map[string][]byte // of each stream's unfinished line
}

func (w *Watcher) newReader() reader {
	f, _ := filter.New(w.config.Filter) // New has tried this Spec.
	return reader{f, map[string][]byte{}}
}

// read returns an entry's event if it has one, and else why it was skipped, if it was.
func (r reader) read(e entry) (event watchers.Event, ok bool, skipped string) {
	if e.stream == "" {
		event, ok = r.filter.Entry(e.Entry)
		return event, ok, r.filter.Skipped()
	}
	// No piece may pass for a line, since a client could choose how it begins.
	line := r.pieces[e.stream]
	if len(line) <= lines.Max {
		line = append(line, e.Message()...)
	}
	if e.partial {
		r.pieces[e.stream] = line
		return event, false, ""
	}
	delete(r.pieces, e.stream)
	if len(line) > lines.Max {
		return event, false, "too_long"
	}
	event, ok = r.filter.Line(line)
	event.Time = e.Time
	return event, ok, r.filter.Skipped()
}

func (r reader) recognises(e entry) bool {
	if e.stream == "" {
		return r.filter.RecognisesEntry(e.Entry)
	}
	return r.filter.Recognises([]byte(e.Message()))
}
