// Package edit is what the commands that read or change the sets share: the grammar of add and del, the guard
// against cutting oneself off, and the steps of each change. It prints nothing itself.
package edit

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"

	"autoban/internal/core/bans"
	"autoban/internal/core/spared"
	"autoban/internal/modules"
	"autoban/nftstate"
)

// A User is who runs the command.
type User struct {
	bans.Author
	AtTerminal bool
	Note       func(format string, args ...any) // tells them something that is no result
	Log        *slog.Logger
}

// A Session is one command's access to the sets.
type Session struct {
	*bans.Service
	Config *modules.Config
	user   User
	absent bool // the tables are not in the kernel, and must not be restored
}

// With calls use with a session.
func With(c *modules.Config, user User, use func(*Session) error) error {
	service, err := c.OpenBans(user.Log)
	if err != nil {
		return err
	}
	defer service.Close()
	return use(&Session{Service: service, Config: c, user: user})
}

// withReal calls use on what a run before this dry run has left, if this is one. That session recovers nothing,
// since that could bring bans back.
func (s *Session) withReal(use func(*Session) error) error {
	if !s.Config.DryRun {
		return nil
	}
	live := s.Config.Real()
	live.Served = true
	var sets []nftstate.Set
	err := live.WithTable(func(table *nftstate.Table) error {
		sets, _ = table.Sets() // Without tables there are none.
		stamps, _ := table.Stamps()
		live.Doubtful = live.Doubtful || !stamps.Live() // Stale tables must not be saved over the record.
		return nil
	})
	if err != nil {
		return err
	}
	return With(live, s.user, func(live *Session) error {
		live.absent = len(sets) == 0
		return use(live)
	})
}

// Get returns what get finds in the live tables.
func Get[T any](ctx context.Context, s *Session, get func(bans.Reader) (T, error)) (value T, err error) {
	err = s.Read(ctx, func(r bans.Reader) (err error) {
		value, err = get(r)
		return err
	})
	return value, err
}

// Change makes a change in the user's name, and then sees to the other enforcers.
func (s *Session) Change(ctx context.Context, c bans.Change) (result bans.Result, err error) {
	c.By = s.user.Author
	if s.absent {
		result, err = s.Defer(c)
	} else {
		result, err = s.Submit(ctx, c)
	}
	for _, warning := range result.Warnings {
		s.user.Note("warning: %s", warning)
	}
	if result.Made && s.Config.DryRun {
		s.user.Note("this is a dry run, so the change to its tables drops nothing and lasts only until the daemon stops; " +
			"only unban, allow and a del from the whitelist change the real ones too")
	}
	if result.Made {
		s.Enforce(ctx, c.Op == bans.Remove || len(bans.Whitelisted(c.Elements)) > 0)
	}
	return result, err
}

// Enforce passes the jails on to the other enforcers, unless a daemon is there to do so.
func (s *Session) Enforce(ctx context.Context, frees bool) {
	if s.Config.Doubtful { // A broken file may lack enforcers that are still wanted.
		return
	}
	if err := s.Config.Enforce(ctx, frees, s.user.Log); err != nil {
		s.user.Note("warning: %s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
}

// Add guards and writes the elements of a request, and returns how many there are.
func (s *Session) Add(ctx context.Context, q bans.Request, force bool) (count int, result bans.Result, err error) {
	elements, err := Get(ctx, s, func(r bans.Reader) ([]nftstate.Element, error) { return r.Plan(q) })
	if err != nil {
		return 0, result, err
	}
	if err := s.GuardBans(ctx, elements, force); err != nil {
		return 0, result, err
	}
	result, err = s.Change(ctx, bans.Change{Op: bans.Add, Elements: elements})
	return len(elements), result, err
}

// AllowReally whitelists in the real tables, which go on dropping during a dry run.
func (s *Session) AllowReally(ctx context.Context, q bans.Request) error {
	return s.withReal(func(live *Session) error {
		elements, err := bans.ByHand(&live.Config.Settings, []nftstate.Set{whitelist}, q.Nets, q.For)
		if err != nil {
			return err
		}
		_, err = live.Change(ctx, bans.Change{Op: bans.Add, Elements: bans.Annotated(elements, q.Note)})
		return err
	})
}

var whitelist = nftstate.Set{Role: nftstate.Whitelist}

// Del takes what a request names out of its sets.
func (s *Session) Del(ctx context.Context, q bans.Request) (result bans.Result, err error) {
	c := bans.Change{Op: bans.Remove}
	err = s.Read(ctx, func(r bans.Reader) (err error) {
		c.Sets, c.Nets, err = r.Targets(q)
		return err
	})
	if err != nil {
		return result, err
	}
	result, err = s.Change(ctx, c)
	if !slices.Contains(c.Sets, whitelist) {
		return result, err
	}
	s.explainWhitelist(c, result)
	// What allow has put on the real whitelist must come off again. But to empty a dry run's tables leaves that alone.
	named := slices.ContainsFunc(q.Sets, func(name string) bool { return strings.EqualFold(name, whitelist.String()) })
	if err != nil || !named && len(q.From) > 0 {
		return result, err
	}
	return result, s.withReal(func(live *Session) error {
		_, err := live.Change(ctx, bans.Change{Op: bans.Remove, Sets: []nftstate.Set{whitelist}, Nets: c.Nets})
		return err
	})
}

func (s *Session) explainWhitelist(c bans.Change, result bans.Result) {
	_ = s.Peek(func(r bans.Reader) error { // The deletion has been made, whatever this finds.
		never, err := r.Spared()
		if err != nil {
			return err
		}
		if bans.Overlap(c.Nets, never.Networks(spared.Whitelisted|spared.AllowFeed)) {
			s.user.Note("what the configuration whitelists stays on the whitelist")
		}
		if !slices.Contains(result.From, whitelist) {
			return nil
		}
		lost, err := r.CutOff()
		for _, e := range lost {
			s.user.Note("warning: the blacklist now drops %s", e)
		}
		return err
	})
}

// Unban frees networks, in a dry run from the real tables too. It returns what drops a part of them all the same.
func (s *Session) Unban(ctx context.Context, q bans.Request) (result bans.Result, remnants []bans.Remnant, err error) {
	unban := func(s *Session) error {
		var more bans.Result
		if s.absent {
			more, err = s.Change(ctx, bans.Change{Op: bans.Remove, Sets: bans.BanSets(s.Config.Policies), Nets: q.Nets})
		} else {
			more, err = s.Del(ctx, q)
		}
		result.Removed += more.Removed
		result.From = append(result.From, more.From...)
		if !more.Made || s.absent {
			return err
		}
		var errRead error
		remnants, errRead = Get(ctx, s, func(r bans.Reader) ([]bans.Remnant, error) { return r.Remnants(q.Nets) })
		return errors.Join(err, errRead)
	}
	if err := unban(s); err != nil {
		return result, remnants, err
	}
	err = s.withReal(unban)
	return result, remnants, err
}

// Why explains an address. In a dry run, isReal says that the real tables drop it, and the case is then theirs.
func (s *Session) Why(ctx context.Context, addr netip.Addr, policy string) (c bans.Case, isReal bool, err error) {
	c, err = Get(ctx, s, func(r bans.Reader) (bans.Case, error) { return r.Explain(addr, policy) })
	if err != nil {
		return c, false, err
	}
	err = s.withReal(func(live *Session) error {
		if live.absent {
			return nil
		}
		found, err := Get(ctx, live, func(r bans.Reader) (bans.Case, error) { return r.Explain(addr, "") })
		isReal = len(found.Droppers()) > 0
		if isReal {
			c = found
			c.Prospects = nil
		}
		return err
	})
	return c, isReal, err
}
