package bans

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"autoban/internal/base/health"
	"autoban/nftstate"
)

func (s *Service) pardonDeleted(tx nftstate.Transaction) {
	stays := map[nftstate.Key]bool{}
	for _, c := range tx.Added {
		stays[c.Key] = true
	}
	for _, c := range tx.Deleted {
		if !stays[c.Key] {
			s.Pardons.Add([]nftstate.Set{c.Set}, []netip.Prefix{c.Net}, time.Now())
			s.watch.pardonsDue.Send()
		}
	}
}

// keepPardons saves those of other programs, and takes in those of commands.
func (s *Service) keepPardons(ctx context.Context) {
	part := health.New(s.log, "pardons")
	defer part.Close()
	for more := true; more; {
		select {
		case <-s.watch.pardonsDue:
		case <-ctx.Done():
			more = false
		}
		var err error
		if s.watch.commandRan.Swap(false) {
			err = s.loadPardons()
		}
		err = errors.Join(err, s.Pardons.Save())
		part.SetFor(health.LossTime, health.Because(err, "cannot keep the list of pardons: after a restart, the fleet may undo a del", health.MakeRoom))
	}
}

// catchUpTime is how long a daemon that has hung may take to read what came meanwhile, which then passes for live.
const catchUpTime = 2 * time.Second

// loadPardons takes in those that a command has given by itself, as it does while the daemon hangs.
func (s *Service) loadPardons() error {
	return s.Pardons.Load(catchUpTime)
}

// awaitPardons keeps the judge from deciding before it knows them. A disk that hangs holds it up only once.
func (s *Service) awaitPardons() {
	if s.watch.loadingPardons.Swap(true) {
		return
	}
	done := make(chan struct{})
	go func() {
		_ = s.loadPardons() // keepPardons tells of a fault.
		s.watch.loadingPardons.Store(false)
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(500 * time.Millisecond):
	}
}
