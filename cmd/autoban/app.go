package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"autoban/internal/base/logging"
	"autoban/internal/cli/edit"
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

// withSession runs a command that needs the kernel.
func (a *app) withSession(use func(*edit.Session) error) error {
	return withSession(a.configInForce, use)
}

func (a *app) withSessionEvenIfBroken(use func(*edit.Session) error) error {
	return withSession(a.configEvenIfBroken, use)
}

func withSession(load func() (*modules.Config, error), use func(*edit.Session) error) error {
	c, err := load()
	if err != nil {
		return err
	}
	return edit.With(c, currentUser(), use)
}

func currentUser() edit.User {
	return edit.User{Author: author(), AtTerminal: atTerminal(), Note: note, Log: logger()}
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
