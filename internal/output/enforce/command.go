package enforce

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/health"
	"autoban/internal/base/plural"
	"autoban/internal/base/program"
	"autoban/internal/base/template"
	"autoban/internal/output/notice"
	"autoban/nftstate"
)

const (
	maxRunning = 4
	// maxUnbans is how often to try the release of a ban that may not be in force, which takes about three hours.
	// One that is in force is tried until it is released, and a ban for as long as its sentence lasts.
	maxUnbans = 9
)

// liveFields are worked out as a command starts. The other fields keep the values they had at the jailing.
var liveFields = []string{"addr", "family", "seconds", "until"}

// A commandBackend runs the user's commands, a few at a time and one at a time for each source. One that is
// still running when the backend closes is doubtful until it ends, since the exit may kill it.
type commandBackend struct {
	*reconciler
	ban, unban, check template.Command
	mendedUnban       template.Command
	timed             bool // the ban is told when to end, and so must be told again if that changes

	// These belong to the reconciler's goroutine. A command's goroutine only sends on finished.
	waiting   map[netip.Prefix]bool // a command is due
	running   map[netip.Prefix]*commandRun
	unchecked map[netip.Prefix]bool // check_command is due
	backoffs  map[netip.Prefix]backoff
	finished  chan func() // each function records the result of one command
	warnings  rate.Sometimes
}

// A backoff holds back the next try of a command that has failed.
type backoff struct {
	unban bool
	tries int
	retry *time.Timer // nil once it is time
}

func parseCommands(e Enforcer) (ban, unban, check template.Command, err error) {
	ban, banErr := template.ParseCommand(e.Ban)
	unban, unbanErr := template.ParseCommand(e.Unban)
	check, checkErr := template.ParseCommand(e.Check)
	return ban, unban, check, errors.Join(banErr, unbanErr, checkErr)
}

func newCommandBackend(r *reconciler) (_ backend, err error) {
	be := &commandBackend{
		reconciler: r, waiting: map[netip.Prefix]bool{}, running: map[netip.Prefix]*commandRun{}, unchecked: map[netip.Prefix]bool{},
		backoffs: map[netip.Prefix]backoff{}, finished: make(chan func(), maxRunning),
		warnings: rate.Sometimes{First: 10, Interval: time.Minute},
	}
	be.ban, be.unban, be.check, err = parseCommands(r.Enforcer)
	be.mendedUnban, _ = template.ParseCommand(r.newUnban) // The configuration has accepted it.
	be.timed = isTimed(be.ban)
	r.view.fields = slices.DeleteFunc(slices.Concat(be.ban, be.unban, be.check).Fields(), func(name string) bool {
		return slices.Contains(liveFields, name)
	})
	for _, c := range runs.of(r.Target) { // These were started before a reload.
		be.follow(c, func(error) { be.ledger.put(c.doubtful()) })
	}
	return be, err
}

func isTimed(ban template.Command) bool {
	return slices.Contains(ban.Fields(), "seconds") || slices.Contains(ban.Fields(), "until")
}

func probeCommands(e Enforcer) (found string, err error) {
	ban, unban, check, err := parseCommands(e)
	if err != nil {
		return "", err
	}
	var paths []string
	for _, command := range []template.Command{ban, unban, check} {
		for _, family := range []string{"ip", "ip6"} {
			if len(command) == 0 {
				continue
			}
			path, err := exec.LookPath(command[0].Fill(func(string) string { return family }))
			if err != nil {
				return "", fmt.Errorf("%w: install it, or give its full path", err)
			} else if !slices.Contains(paths, path) {
				paths = append(paths, path)
			}
		}
	}
	found = "found " + strings.Join(paths, ", ") + "; nothing was run"
	if len(unban) == 0 && !isTimed(ban) {
		found += "; there is no unban_command, so autoban cannot end these bans"
	}
	return found, nil
}

func (be *commandBackend) busy() bool { return len(be.running) > 0 }

// errBanFailed quotes nothing of the command's output, since it may be sent to a chat.
var errBanFailed = health.Problem{
	What: "a ban has failed, and will be tried again: see the log",
	Cure: "Mend ban_command, whose error is in the log. The daemon keeps trying, and autoban reload tries it now.",
}

func (be *commandBackend) failure() error {
	for _, b := range be.backoffs {
		if !b.unban {
			return errBanFailed
		}
	}
	return nil
}

func (be *commandBackend) stuck() error {
	var first netip.Prefix
	count := 0
	for source := range be.backoffs {
		if b := be.ledger.bans[source]; b.Stuck {
			count++
			if !first.IsValid() || b.Net.Compare(first) < 0 {
				first = b.Net
			}
		}
	}
	if count == 0 {
		return nil
	}
	return health.Problem{
		What:  "unban_command fails, so a ban outlasts its sentence",
		Cause: fmt.Errorf("%s not released, such as that of %s; see the log", plural.Count(count, "ban"), addrlist.Format(first)),
		Cure:  "Mend unban_command, and run: autoban reload. If there is nothing left to release, let it succeed then, or add a check_command.",
	}
}

// close waits for the commands that are running.
func (be *commandBackend) close() {
	for _, c := range be.running {
		be.ledger.put(c.doubtful())
	}
	be.ledger.flush()
	for be.busy() {
		(<-be.finished)()
		be.ledger.flush()
	}
	for source := range be.backoffs {
		be.clearBackoff(source)
	}
}

func (be *commandBackend) resync() error {
	if len(be.check) > 0 {
		for source := range be.ledger.bans {
			be.unchecked[source] = true
		}
	}
	return nil
}

func (be *commandBackend) settle(sources []netip.Prefix) error {
	for len(be.finished) > 0 {
		(<-be.finished)()
	}
	for _, source := range sources {
		be.consider(source)
	}
	for source := range be.waiting {
		if len(be.running) >= maxRunning || be.ctx.Err() != nil {
			break
		}
		delete(be.waiting, source)
		if b, unban, due := be.due(source); due && unban {
			be.startUnban(b)
		} else if due && !be.early { // The resync after the others' releases brings it up again.
			be.startBan(b)
		}
	}
	return nil
}

// due returns the command that a source calls for, if any.
func (be *commandBackend) due(source netip.Prefix) (b ban, unban, due bool) {
	had, held := be.ledger.bans[source]
	b, wanted := be.view.wanted(source, true)
	switch {
	case !held:
		return b, false, wanted
	case !wanted || b.Net != had.Net || had.Releasing:
		return had, true, true
	case be.timed && outlasts(b.Until, had.Until):
		return b, false, true
	}
	return had, false, had.Doubtful || be.unchecked[source]
}

// wantedAgain reports whether a ban that is being released is called for once more.
func (be *commandBackend) wantedAgain(had ban) bool {
	b, wanted := be.view.wanted(had.Source, true)
	return wanted && b.Net == had.Net
}

func (be *commandBackend) consider(source netip.Prefix) {
	if be.running[source] != nil {
		return
	}
	b, unban, due := be.due(source)
	if !due || be.backoffs[source].unban != unban || unban && be.wantedAgain(b) {
		be.clearBackoff(source)
	}
	delete(be.waiting, source)
	if due && be.backoffs[source].retry == nil {
		be.waiting[source] = true
	}
}

func (be *commandBackend) startBan(b ban) {
	had, held := be.ledger.bans[b.Source]
	var check []string
	if held && had.Until.Equal(b.Until) {
		check = fill(be.check, b)
	}
	b.Doubtful, b.Stuck = false, false
	ban := fill(be.ban, b)
	be.start(b, false, func() error {
		if len(check) > 0 && be.run(check) == nil {
			return nil
		}
		return be.run(ban)
	}, func(err error) {
		b.Doubtful = true
		if held || errors.Is(err, program.ErrTooSlow) {
			be.ledger.put(b)
		} else {
			be.ledger.forget(b.Source)
		}
		be.tryLater(b.Source, false, err)
	})
}

var errInForce = errors.New("check_command finds the ban in force")

func (be *commandBackend) startUnban(b ban) {
	unban, mended := fill(be.unban, b), fill(be.mendedUnban, b)
	var check []string
	// A release that fails is first simply tried again, where there is time and the ban is known to be in force.
	const plainTries = 2
	if unsure := b.Doubtful && !b.Stuck; !be.wantedAgain(b) && (unsure || be.view.feed == nil || be.backoffs[b.Source].tries >= plainTries) {
		check = fill(be.check, b)
	}
	be.start(b, true, func() error {
		err := be.run(unban)
		if err != nil && len(mended) > 0 {
			err = be.run(mended)
		}
		if err == nil || len(check) == 0 {
			return err
		}
		errCheck := be.run(check)
		if errCheck == nil {
			return errors.Join(err, errInForce)
		}
		if _, answered := errors.AsType[*exec.ExitError](errCheck); answered {
			return nil // There was nothing left to release.
		}
		return err
	}, func(err error) {
		b.Releasing = !be.wantedAgain(b)
		b.Stuck = b.Releasing && (b.Stuck || !b.Doubtful || errors.Is(err, errInForce))
		b.Doubtful = true
		if !b.Releasing { // There may have been nothing left to release, so the new ban must not wait.
			be.ledger.put(b)
			return
		}
		if !b.Stuck && be.backoffs[b.Source].tries+1 >= maxUnbans {
			be.log.Error("unban_command keeps failing, and is given up", "addr", addrlist.Format(b.Net), "error", err)
			be.clearBackoff(b.Source)
			return
		}
		be.ledger.put(b)
		be.tryLater(b.Source, true, err)
	})
}

// start runs a command in the background. The ledger takes a ban as made at once, and a release only when it has
// ended. So a crash can neither make a ban twice nor lose a release, either of which could shut someone out for good.
func (be *commandBackend) start(b ban, unban bool, work func() error, failed func(error)) {
	c := &commandRun{target: be.Target, subject: b, unban: unban}
	if unban {
		be.ledger.put(c.doubtful())
	} else {
		be.ledger.put(c.outcome())
	}
	be.ledger.flush()
	delete(be.unchecked, b.Source)
	runs.start(c, work)
	be.follow(c, failed)
}

// follow records the result of a command when it ends.
func (be *commandBackend) follow(c *commandRun, failed func(error)) {
	source := c.subject.Source
	be.running[source] = c
	go func() {
		<-c.done
		be.finished <- func() {
			delete(be.running, source)
			if be.ledger.bans[source].Doubtful {
				be.ledger.put(c.outcome())
			}
			if c.err != nil {
				failed(c.err)
			} else {
				be.clearBackoff(source)
			}
			be.consider(source)
		}
		be.send(func() {}) // This wakes the reconciler, whose next round reads be.finished.
	}()
}

func (be *commandBackend) run(words []string) error {
	if len(words) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), be.Timeout)
	defer cancel()
	return program.Run(ctx, words, nil)
}

func (be *commandBackend) tryLater(source netip.Prefix, unban bool, err error) {
	tries := be.backoffs[source].tries
	if tries == 0 {
		key := "ban_command"
		if unban {
			key = "unban_command"
		}
		be.warnings.Do(func() {
			be.log.Warn(key+" failed, and will be tried again", "addr", addrlist.Format(source), "error", err)
		})
	}
	pause := min(3*time.Second<<min(2*tries, 12), time.Hour)
	be.backoffs[source] = backoff{unban, tries + 1, time.AfterFunc(pause, func() {
		be.send(func() {
			if s, ok := be.backoffs[source]; ok {
				s.retry = nil
				be.backoffs[source] = s
				be.consider(source)
			}
		})
	})}
}

func (be *commandBackend) clearBackoff(source netip.Prefix) {
	if retry := be.backoffs[source].retry; retry != nil {
		retry.Stop()
	}
	delete(be.backoffs, source)
}

func fill(command template.Command, b ban) []string {
	live := notice.Notice{Time: time.Now(), Element: nftstate.Element{Key: nftstate.Key{Net: b.Net}}}
	if !b.Until.IsZero() {
		live.Element.Timeout = max(b.Until.Sub(live.Time), time.Millisecond) // Since 0 is for ever.
	}
	return command.Fill(func(name string) string {
		if slices.Contains(liveFields, name) {
			return live.Field(name)
		}
		return b.Fields[name]
	})
}
