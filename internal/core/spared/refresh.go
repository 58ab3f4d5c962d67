package spared

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"autoban/internal/base/hostname"
)

const (
	refreshTime = 3 * time.Minute
	// firstRetry is short, since the daemon starts before the network does. It doubles up to refreshTime.
	firstRetry = 2 * time.Second
)

// Refresh keeps the resolvers, the peers and the addresses of names up to date until the context ends.
// Start it anew after Configure.
func (l *List) Refresh(ctx context.Context, settings Settings, log *slog.Logger) {
	if l.cacheErr != nil {
		log.Warn("the last addresses of host names are lost", "error", l.cacheErr)
	}
	edits, err := watchEdits()
	if err != nil {
		log.Warn("edits to the peers and resolvers will be noticed only every few minutes", "error", err)
	}
	defer edits.close()
	r := refresher{List: l, settings: settings, log: log, edits: edits, failing: map[hostname.Name]bool{}}
	for ctx.Err() == nil {
		r.read()
		r.resolveAndWait(ctx)
	}
}

type refresher struct {
	*List
	settings Settings
	log      *slog.Logger
	edits    *editWatcher

	survey   survey
	problems []string // those of the survey, which have been logged
	failing  map[hostname.Name]bool
	retry    time.Duration
	unsaved  bool
}

func (r *refresher) read() {
	before := r.survey.peers.List
	r.survey = readSurvey(r.settings)
	if r.edits.watch(r.survey.patterns) {
		r.survey = readSurvey(r.settings) // An edit may have come before the new watch.
	}
	var problems []string
	for _, err := range r.survey.peers.Problems {
		problems = append(problems, err.Error())
		if !slices.Contains(r.problems, err.Error()) {
			r.log.Warn("a peer of Asterisk may not be spared", "error", err)
		}
	}
	r.problems = problems
	r.update(func() { r.files = r.survey })
	if peers := r.survey.peers.List; !slices.Equal(peers, before) {
		r.log.Info("read Asterisk's peers", "dir", r.settings.PeerDir, "peers", len(peers))
	}
}

// resolveAndWait takes in answers as they come, and returns when it is time to read the files again.
func (r *refresher) resolveAndWait(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	names := slices.Concat(r.settings.names(), r.survey.peers.Names())
	answers := r.Names.Ask(ctx, names)
	var due <-chan time.Time
	failed := false
	for {
		select {
		case answer, more := <-answers:
			if ctx.Err() != nil {
				return
			}
			if !more {
				r.save(names) // The file may have been lost, or may hold names that are no longer wanted.
				answers, due = nil, time.After(r.pause(failed))
			} else {
				r.take(answer, names)
			}
			failed = failed || answer.Err != nil
		case <-r.edits.settled:
			r.retry = 0
			return
		case <-due:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (r *refresher) pause(failed bool) time.Duration {
	if !failed {
		r.retry = 0
		return refreshTime
	}
	r.retry = min(max(2*r.retry, firstRetry), refreshTime)
	return r.retry
}

func (r *refresher) take(a hostname.Answer, names []hostname.Name) {
	wasFailing := r.failing[a.Name]
	r.failing[a.Name] = a.Err != nil
	if a.Err != nil {
		if !wasFailing {
			r.log.Warn("a name does not resolve, and keeps its last addresses", "name", a.Name.Host, "addresses", a.Addrs, "error", a.Err)
		}
		return
	}
	changed := r.Names.Put(a)
	if changed || wasFailing {
		r.log.Info("resolved a name", "name", a.Name.Host, "addresses", a.Addrs)
	}
	if changed {
		r.save(names)
		r.update(func() {})
	}
}

func (r *refresher) save(names []hostname.Name) {
	err := r.Names.Save(names)
	if err != nil && !r.unsaved {
		r.log.Warn("cannot save the addresses of host names: commands and the next start will lack them", "error", err)
	}
	r.unsaved = err != nil
}
