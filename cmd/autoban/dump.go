package main

import (
	"bufio"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"autoban/internal/cli/edit"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
)

func (a *app) dumpCommand() *cobra.Command {
	var all, blocked bool
	var layout view.PortLayout
	cmd := &cobra.Command{
		Use:   "dump",
		Short: "List the counts and blocks of blocklistd's rules, as blocklistctl does",
		Long:  "List the sources that blocklistd's rules have counted but not yet blocked, in the layout of blocklistctl dump.",
		Args: func(cmd *cobra.Command, args []string) error {
			if !isControl(os.Args[0]) {
				return cobra.NoArgs(cmd, args)
			} else if !slices.Equal(args, []string{"dump"}) {
				return errors.New("under this name, the only command is dump")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withSession(func(s *edit.Session) error {
				rows, err := edit.Get(cmd.Context(), s, func(r bans.Reader) ([]view.PortRow, error) {
					return view.ReadPorts(r.Table, all || !blocked, all || blocked)
				})
				if err != nil {
					return err
				} else if a.json {
					return printJSON(map[string][]view.PortRow{"entries": rows})
				}
				out := bufio.NewWriter(os.Stdout)
				layout.Write(out, rows)
				return out.Flush()
			})
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&all, "all", "a", false, "list the blocked sources too")
	flags.BoolVarP(&blocked, "blocked", "b", false, "list only the blocked sources")
	flags.BoolVarP(&layout.NoHeader, "no-header", "n", false, "leave out the header")
	flags.BoolVarP(&layout.Remaining, "remaining", "r", false, "print the time left, not that of the last access")
	flags.BoolVarP(&layout.Wide, "wide", "w", false, "make room for IPv6 addresses")
	flags.BoolP("debug", "d", false, "do nothing, for scripts that give it to blocklistctl")
	a.jsonFlag(cmd)
	return cmd
}

func isControl(program string) bool {
	name := filepath.Base(program)
	return name == "blocklistctl" || name == "blacklistctl"
}

// asCalled returns the arguments, given the whole command line. Under blocklistctl's names they all go to dump.
func asCalled(argv []string) []string {
	if isControl(argv[0]) {
		return append([]string{"dump"}, argv[1:]...)
	}
	return argv[1:]
}
