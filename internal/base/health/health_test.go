package health

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func newPart() (*Part, *strings.Builder) {
	log := new(strings.Builder)
	return New(new(Board).Attach(slog.New(slog.NewTextHandler(log, nil))), "a"), log
}

func TestAConditionThatHoldsForSomeTimeEnds(t *testing.T) {
	for name, c := range map[string]struct {
		begin        func(*Part)
		length       time.Duration
		failingFirst bool
	}{
		"a start":    {(*Part).Start, startTime, false},
		"no network": {func(p *Part) { p.Set(syscall.ENETUNREACH) }, bootTime, false},
		"a loss":     {func(p *Part) { p.SetFor(LossTime, errors.New("lost")) }, LossTime, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			p, _ := newPart()
			c.begin(p)
			time.Sleep(c.length - time.Second)
			first := p.Condition().Failing()
			changed := p.board.Changed()
			time.Sleep(2 * time.Second)
			if then := p.Condition().Failing(); first != c.failingFirst || then == first {
				t.Errorf("%s: failing is %v, and then %v", name, first, then)
			}
			<-changed
		})
	}
}

func TestEachCauseIsLoggedOnceAndFlappingIsBounded(t *testing.T) {
	p, log := newPart()
	for port := range 5 {
		p.Set(Because(fmt.Errorf("from port %d: %w", port, syscall.ECONNRESET), "deaf", TryAgain))
	}
	p.Set(Because(errors.New("login refused"), "deaf", TryAgain))
	if got := strings.Count(log.String(), "msg=deaf"); got != 2 {
		t.Errorf("logged %s", log)
	}
	for range 100 {
		p.Set(nil)
		p.Set(Problem{What: "deaf"})
	}
	if got := strings.Count(log.String(), "\n"); got > 20 {
		t.Errorf("logged %d lines", got)
	}
}
