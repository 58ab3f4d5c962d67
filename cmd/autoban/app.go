package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"autoban/internal/base/logging"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

// An app is what all commands share.
type app struct {
	configPath string
	json       bool
	parsed     bool // flags and arguments were accepted, so an error is not one of usage
}

func (a *app) jsonFlag(cmd *cobra.Command) { cmd.Flags().BoolVar(&a.json, "json", false, "print JSON") }

func printJSON[T any](value T) error {
	out := json.NewEncoder(logging.EscapeJSON(os.Stdout))
	out.SetIndent("", "  ")
	return out.Encode(value)
}

// note tells the user something that is no result.
func note(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "autoban:", printable(fmt.Sprintf(format, args...)))
}

func logger() *slog.Logger { return logging.New(os.Stderr, logging.Text, slog.LevelInfo) }

// loadConfig reads the file as it is now, for a command that shows what it would do.
func (a *app) loadConfig() (*modules.Config, error) { return warned(modules.Load(a.configPath)) }

// configInForce is for a command that acts. Only a running daemon's configuration can stand in for a broken file.
func (a *app) configInForce() (*modules.Config, error) {
	c := modules.InForce(context.Background(), a.configPath)
	if c.Doubtful {
		return nil, explainFault(c.FileFault)
	}
	return warned(c, nil)
}

// configEvenIfBroken is for a command that an operator needs most when things are going wrong.
func (a *app) configEvenIfBroken() (*modules.Config, error) {
	c := modules.InForce(context.Background(), a.configPath)
	if c.Doubtful && errors.Is(c.FileFault, fs.ErrPermission) {
		return nil, explainFault(c.FileFault)
	}
	return warned(c, nil)
}

func explainFault(err error) error {
	if errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0 {
		return fmt.Errorf("%w; and %w", err, nftstate.ErrPermission)
	}
	return err
}

func warned(c *modules.Config, err error) (*modules.Config, error) {
	if err != nil {
		return nil, err
	}
	for _, warning := range c.Warnings {
		note("warning: %s", warning)
	}
	if c.Doubtful {
		note("warning: going by what can be read of the configuration: %v", c.FileFault)
	} else if c.FileFault != nil {
		note("warning: going by the daemon's configuration, since the file has a fault: %v", c.FileFault)
	}
	return c, nil
}

// withEditor runs a command that needs the kernel.
func (a *app) withEditor(use func(*configuredEditor) error) error {
	return withEditor(a.configInForce, use)
}

func (a *app) withEditorEvenIfBroken(use func(*configuredEditor) error) error {
	return withEditor(a.configEvenIfBroken, use)
}

func withEditor(load func() (*modules.Config, error), use func(*configuredEditor) error) error {
	c, err := load()
	if err != nil {
		return err
	}
	ed, err := bans.Open(&c.Settings, logger())
	if err != nil {
		return err
	}
	defer ed.Close()
	err = use(&configuredEditor{ed, c})
	recordEdits(c, ed.Edits) // One that fails may have changed something all the same.
	return err
}

// withRealEditor runs use on the tables from before a dry run, if this is one and there are any.
func withRealEditor(c *modules.Config, use func(*configuredEditor) error) error {
	live, err := c.Real()
	if live == nil {
		return err
	}
	return withEditor(func() (*modules.Config, error) { return live, nil }, use)
}

// A configuredEditor is an editor, with the whole configuration that its settings come from.
type configuredEditor struct {
	*bans.Editor
	whole *modules.Config
}

// read returns what get finds in the live tables.
func read[T any](ed *configuredEditor, get func() (T, error)) (value T, err error) {
	err = ed.WhileLive(func() (err error) {
		value, err = get()
		return err
	})
	return value, err
}

func (ed *configuredEditor) why(addr netip.Addr, policy string) (bans.Case, error) {
	return read(ed, func() (bans.Case, error) { return ed.whole.Why(ed.Editor, addr, policy) })
}

// openInput opens a file, or standard input for "-".
func openInput(name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(os.Stdin), nil
	}
	return os.Open(name)
}

// atTerminal reports whether a person is taken to have typed the command. One of the two streams may well be redirected.
func atTerminal() bool {
	return term.IsTerminal(int(os.Stdin.Fd())) || term.IsTerminal(int(os.Stderr.Fd()))
}

func onTerminal() bool { return term.IsTerminal(int(os.Stdout.Fd())) }

func inColour() bool {
	return onTerminal() && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}
