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
	"autoban/internal/base/program"
	"autoban/internal/base/template"
	"autoban/internal/output/notice"
	"autoban/nftstate"
)

const (
	maxRunning = 4
	// maxUnbans tries take about three hours. A ban is tried for as long as its sentence lasts.
	maxUnbans = 9
)

// liveFields are worked out as a command starts. The values of the others are kept from the jailing.
var liveFields = []string{"addr", "family", "seconds", "until"}

// A commandAgent runs the user's commands, a few at a time and one at a time for each source. Each is
// entered in the ledger as it starts, so that no restart can make it run twice.
type commandAgent struct {
	*shift
	ban, unban, check template.Command
	timed             bool // the ban is told when to end, and so must be told again if that changes

	waiting   map[netip.Prefix]bool
	running   map[netip.Prefix]bool
	unchecked map[netip.Prefix]bool
	setbacks  map[netip.Prefix]setback
	finished  chan func()
	seldom    rate.Sometimes
}

// A setback holds back the next try of a command that has failed.
type setback struct {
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

func newCommandAgent(s *shift) (_ agent, err error) {
	a := &commandAgent{
		shift: s, waiting: map[netip.Prefix]bool{}, running: map[netip.Prefix]bool{}, unchecked: map[netip.Prefix]bool{},
		setbacks: map[netip.Prefix]setback{}, finished: make(chan func(), maxRunning),
		seldom: rate.Sometimes{First: 10, Interval: time.Minute},
	}
	a.ban, a.unban, a.check, err = parseCommands(s.Enforcer)
	a.timed = slices.Contains(a.ban.Fields(), "seconds") || slices.Contains(a.ban.Fields(), "until")
	s.docket.fields = slices.DeleteFunc(slices.Concat(a.ban, a.unban, a.check).Fields(), func(name string) bool {
		return slices.Contains(liveFields, name)
	})
	return a, err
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
	return "found " + strings.Join(paths, ", ") + "; nothing was run", nil
}

func (a *commandAgent) busy() bool { return len(a.running) > 0 }

// close lets the commands that are under way take their time.
func (a *commandAgent) close() {
	for a.busy() {
		(<-a.finished)()
	}
	for source := range a.setbacks {
		a.clearSetback(source)
	}
}

func (a *commandAgent) survey() error {
	if len(a.check) > 0 {
		for source := range a.ledger.bans {
			a.unchecked[source] = true
		}
	}
	return nil
}

func (a *commandAgent) settle(sources []netip.Prefix) error {
	for len(a.finished) > 0 {
		(<-a.finished)()
	}
	for _, source := range sources {
		a.consider(source)
	}
	for source := range a.waiting {
		if len(a.running) == maxRunning || a.ctx.Err() != nil {
			break
		}
		delete(a.waiting, source)
		if b, unban, due := a.due(source); due && unban {
			a.startUnban(b)
		} else if due {
			a.startBan(b)
		}
	}
	return nil
}

// due returns the command that a source calls for, if any.
func (a *commandAgent) due(source netip.Prefix) (b ban, unban, due bool) {
	had, held := a.ledger.bans[source]
	b, wanted := a.docket.wanted(source, true)
	switch {
	case !held:
		return b, false, wanted
	case !wanted || b.Net != had.Net:
		return had, true, true
	case a.timed && outlasts(b.Until, had.Until):
		return b, false, true
	}
	return had, false, had.Doubtful || a.unchecked[source]
}

func (a *commandAgent) consider(source netip.Prefix) {
	if a.running[source] {
		return
	}
	_, unban, due := a.due(source)
	if !due || a.setbacks[source].unban != unban {
		a.clearSetback(source)
	}
	if delete(a.waiting, source); due && a.setbacks[source].retry == nil {
		a.waiting[source] = true
	}
}

func (a *commandAgent) startBan(b ban) {
	had, held := a.ledger.bans[b.Source]
	var check []string
	if held && had.Until.Equal(b.Until) {
		check = fill(a.check, b)
	}
	b.Doubtful = false
	ban := fill(a.ban, b)
	a.start(b, func() error {
		if len(check) > 0 && a.run(check) == nil {
			return nil
		}
		return a.run(ban)
	}, func(err error) {
		if b.Doubtful = true; held || errors.Is(err, program.ErrTooSlow) {
			a.ledger.put(b)
		} else {
			a.ledger.forget(b.Source)
		}
		a.tryLater(b.Source, false, err)
	})
}

func (a *commandAgent) startUnban(b ban) {
	unban := fill(a.unban, b)
	a.start(ban{Source: b.Source}, func() error { return a.run(unban) }, func(err error) {
		if a.setbacks[b.Source].tries+1 == maxUnbans {
			a.log.Error("unban_command keeps failing, and is given up", "addr", addrlist.Format(b.Net), "error", err)
			a.clearSetback(b.Source)
			return
		}
		b.Doubtful = true
		a.ledger.put(b)
		a.tryLater(b.Source, true, err)
	})
}

// start enters an outcome in the ledger, and brings it about in the background.
func (a *commandAgent) start(outcome ban, work func() error, failed func(error)) {
	source := outcome.Source
	a.ledger.put(outcome)
	a.ledger.flush()
	a.running[source] = true
	delete(a.unchecked, source)
	go func() {
		err := work()
		a.finished <- func() {
			if delete(a.running, source); err != nil {
				failed(err)
			} else {
				a.clearSetback(source)
			}
			a.consider(source)
		}
		a.send(func() {}) // The next round takes it from there.
	}()
}

func (a *commandAgent) run(words []string) error {
	if len(words) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), a.Timeout)
	defer cancel()
	return program.Run(ctx, words, nil)
}

func (a *commandAgent) tryLater(source netip.Prefix, unban bool, err error) {
	tries := a.setbacks[source].tries
	if tries == 0 {
		key := "ban_command"
		if unban {
			key = "unban_command"
		}
		a.seldom.Do(func() {
			a.log.Warn(key+" failed, and will be tried again", "addr", addrlist.Format(source), "error", err)
		})
	}
	pause := min(3*time.Second<<min(2*tries, 12), time.Hour)
	a.setbacks[source] = setback{unban, tries + 1, time.AfterFunc(pause, func() {
		a.send(func() {
			if s, ok := a.setbacks[source]; ok {
				s.retry = nil
				a.setbacks[source] = s
				a.consider(source)
			}
		})
	})}
}

func (a *commandAgent) clearSetback(source netip.Prefix) {
	if retry := a.setbacks[source].retry; retry != nil {
		retry.Stop()
	}
	delete(a.setbacks, source)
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
