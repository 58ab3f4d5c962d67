// Autoban stops brute-force attacks: it hears of failed logins, and has nftables drop their sources
// for longer each time.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	_ "time/tzdata" // The image has no zoneinfo, and TZ must work there.
	"unicode"

	"github.com/spf13/cobra"

	"autoban/internal/core/bans"
)

func main() {
	a := new(app)
	root := a.rootCommand()
	root.SetArgs(asCalled(os.Args))
	cmd, err := root.ExecuteC()
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "autoban:", printable(err.Error()))
	if _, mistaken := errors.AsType[bans.Mistake](err); mistaken || !a.parsed {
		fmt.Fprintf(os.Stderr, "See %s --help.\n", cmd.CommandPath())
		os.Exit(2)
	}
	os.Exit(1)
}

// printable keeps text that may have come from outside from steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\n' && r != '\t' && !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text)
}

func (a *app) rootCommand() *cobra.Command {
	root := a.showCommand()
	root.Use, root.Aliases, root.Version = "autoban", nil, version()
	root.Short = "Stop brute-force attacks with nftables"
	root.Long = "autoban hears of failed logins, and has nftables drop their sources for longer each time.\n" +
		"With no command, it shows who is watched, jailed and listed."
	root.Example = `  autoban status
  autoban why 203.0.113.5
  autoban unban 203.0.113.5
  autoban ban 203.0.113.0/24 --for 2h`
	root.Args, root.SilenceErrors, root.SilenceUsage = nil, true, true
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		a.parsed = err == nil
		return err
	}
	root.PersistentFlags().StringVarP(&a.configPath, "config", "c", "",
		"read the configuration from `FILE` (default $AUTOBAN_CONFIG, /etc/autoban/autoban.conf or /etc/asterisk/autoban.conf)")
	cobra.EnableCommandSorting = false
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, c := range commands {
			c.GroupID = title
		}
		root.AddCommand(commands...)
	}
	group("Everyday", a.statusCommand(), a.showCommand(), a.whyCommand(), a.banCommand(), a.unbanCommand(), a.allowCommand(),
		a.historyCommand(), a.statsCommand())
	group("Setting up", a.initCommand(), a.checkCommand(), a.scanCommand(), a.runCommand(), a.reloadCommand())
	group("Lists and networks", a.feedCommand(), a.asbanCommand(), a.importCommand())
	group("State", a.saveCommand(), a.restoreCommand(), a.purgeCommand())
	group("For scripts", a.listCommand(), a.addCommand(), a.delCommand(), a.reportCommand(), a.dumpCommand(), a.healthCommand())
	root.AddCommand(a.versionCommand(), manCommand())
	return root
}
