package setup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"autoban/internal/input/asteriskconf"
	"autoban/internal/modules"
	"autoban/watchers/ami"
)

// Apply carries the plan out, and proves that events arrive. If that fails, all is as it was.
func (p *PBXPlan) Apply(ctx context.Context) error {
	if err := p.apply(ctx); err != nil {
		return p.Undo(ctx, err)
	}
	return nil
}

func (p *PBXPlan) apply(ctx context.Context) error {
	if len(p.pbxEdits) > 0 || p.listen(ctx) != nil {
		if err := p.changeAsterisk(ctx); err != nil {
			return err
		}
	}
	if err := p.write(p.ownEdits); err != nil || len(p.ownEdits) == 0 {
		return err
	}
	if _, err := modules.Load(p.config); err != nil {
		return fmt.Errorf("the new sections do not fit the configuration: %w", err)
	}
	return nil
}

func (p *PBXPlan) changeAsterisk(ctx context.Context) error {
	if _, err := asteriskconf.LocalConsole(ctx, "core show version"); err != nil {
		return fmt.Errorf("%w: start Asterisk, and run this as root", err)
	}
	if err := p.write(p.pbxEdits); err != nil {
		return err
	}
	p.reloaded = true
	if err := reloadManager(ctx); err != nil {
		return err
	}
	var err error
	for range 3 { // A busy Asterisk may miss the two seconds that it is given for the first event.
		err = p.listen(ctx)
		if err == nil {
			return nil
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	faults := []error{fmt.Errorf("after a reload of the manager, no events arrive: %w", err)}
	for _, edit := range p.pbxEdits {
		if edit.create != nil {
			faults = append(faults, fmt.Errorf("only user %d and group %d could read the new %s: if Asterisk runs as neither, "+
				"name its user as runuser in asterisk.conf, or give manager.conf its group", edit.create.uid, edit.create.gid, edit.path))
		}
	}
	// Asterisk refuses the whole of a file if one of its includes is missing.
	return errors.Join(append(faults, p.conf.Skipped...)...)
}

func (p *PBXPlan) write(edits []*fileEdit) error {
	for _, edit := range edits {
		if err := edit.apply(); err != nil {
			return err
		}
		p.applied = append(p.applied, edit)
	}
	return nil
}

func reloadManager(ctx context.Context) error {
	if _, err := asteriskconf.LocalConsole(ctx, "manager reload"); err != nil {
		return fmt.Errorf("reload the manager: %w", err)
	}
	return nil
}

// listen logs in as the daemon will, and waits for a security event.
func (p *PBXPlan) listen(ctx context.Context) error {
	if p.source != nil {
		return p.source.Check(ctx)
	}
	client := ami.Config{Address: p.login.address.String(), Username: p.login.user, Secret: p.login.secret}
	return ami.New(client, slog.New(slog.DiscardHandler)).Check(ctx)
}

// Undo puts back what Apply has changed, even if the context has ended. It returns the cause, with what came of that.
func (p *PBXPlan) Undo(ctx context.Context, cause error) error {
	if len(p.applied) == 0 {
		return fmt.Errorf("%w\nNo file was changed", cause)
	}
	var faults []error
	for _, edit := range slices.Backward(p.applied) {
		faults = append(faults, edit.undo())
	}
	p.applied = nil
	if err := errors.Join(faults...); err != nil {
		return fmt.Errorf("%w\nNot every file could be put back: %w", cause, err)
	}
	if p.reloaded {
		// Asterisk skips a reload unless a file looks changed, and does not miss one that a glob no longer finds.
		_ = os.Chtimes(managerPath, time.Time{}, time.Now())
		if err := reloadManager(context.WithoutCancel(ctx)); err != nil {
			return fmt.Errorf("%w\nEvery file is back as it was, but Asterisk has yet to read them: %w", cause, err)
		}
	}
	return fmt.Errorf("%w\nEvery file is back as it was", cause)
}

// Summary says what Apply has done. It holds no secret.
func (p *PBXPlan) Summary() (lines []string) {
	for _, edit := range p.applied {
		lines = append(lines, edit.summary())
	}
	if len(p.applied) > 0 && !p.conf.Enabled() {
		lines = append(lines, fmt.Sprintf("Switched Asterisk's manager interface on, at %s.", p.login.address))
	}
	lines = append(lines, fmt.Sprintf("Logged in to Asterisk as user %s, and its security events arrive.", p.login.user))
	if len(p.ownEdits) > 0 && p.country != "" {
		lines = append(lines, callsSummary)
	}
	if p.CannotStop {
		lines = append(lines, fmt.Sprintf("No call can be ended yet: action = stop takes write = call, which grants so much that init leaves it to you. "+
			"Add it to [%s], then run: asterisk -rx 'manager reload'", p.login.user))
	}
	return lines
}
