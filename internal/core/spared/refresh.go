package spared

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/health"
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
	r := refresher{List: l, settings: settings, log: log, edits: edits, failing: map[hostname.Name]bool{}, unknown: map[hostname.Name]*health.Part{}}
	r.peers, r.saving = health.New(log, "peers"), health.New(log, "names file")
	defer r.peers.Close()
	defer r.saving.Close()
	defer r.forgetAllBut(nil)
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

	peers, saving *health.Part
	unknown       map[hostname.Name]*health.Part // the names that have never resolved
}

func (r *refresher) read() {
	before := r.survey.peers.List
	r.survey = readSurvey(r.settings)
	if r.edits.watch(r.survey.patterns) {
		r.update(func() { r.files = r.survey }) // Asking Asterisk again can take long.
		r.survey = readSurvey(r.settings)       // An edit may have come before the new watch.
	}
	var problems []string
	var unread error
	for _, err := range r.survey.peers.Problems {
		problems = append(problems, err.Error())
		if _, ofFile := errors.AsType[*fs.PathError](err); ofFile && unread == nil { // Others, such as a wide match, may be meant.
			unread = fmt.Errorf("a peer of Asterisk may not be spared: %w", err)
		}
		if !slices.Contains(r.problems, err.Error()) {
			r.log.Warn("a peer of Asterisk may not be spared", "error", err)
		}
	}
	r.problems = problems
	cure := "Let autoban read that file, or whitelist the peers and set peers = no."
	if unread == nil && r.survey.peers.NeverAsked {
		unread, cure = r.survey.peers.Unasked, "Let the daemon ask Asterisk, or whitelist the peers and set peers = no."
	}
	r.peers.Set(health.Logged(unread, cure))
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
	r.forgetAllBut(names)
	answers := r.Names.Ask(ctx, names)
	var due <-chan time.Time
	failed := r.survey.peers.Unasked != nil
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
	pause := r.retry
	for _, part := range r.unknown {
		pause = part.Pause(pause)
	}
	return pause
}

func (r *refresher) take(a hostname.Answer, names []hostname.Name) {
	r.noteIfUnknown(a)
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
	r.saving.Set(health.Because(r.Names.Save(names), "cannot save the addresses of host names: commands and the next start will lack them", health.MakeRoom))
}

// noteIfUnknown makes a problem of a name that spares nobody. One that keeps its last addresses still does its job.
func (r *refresher) noteIfUnknown(a hostname.Answer) {
	var fault error
	if a.Err != nil && len(a.Addrs) == 0 {
		fault = fmt.Errorf("it has never resolved, so it spares nobody: lookup %s: %w", a.Name.Host, a.Err)
	}
	if fault != nil && r.unknown[a.Name] == nil {
		r.unknown[a.Name] = health.New(r.log, strings.TrimSpace("name "+a.Name.Host+" "+a.Name.Service))
	}
	if part := r.unknown[a.Name]; part != nil {
		part.Set(health.Logged(fault, "Mend the name or its DNS records, or put an address in its place."))
	}
}

func (r *refresher) forgetAllBut(names []hostname.Name) {
	for name, part := range r.unknown {
		if !slices.Contains(names, name) {
			part.Close()
			delete(r.unknown, name)
		}
	}
}
