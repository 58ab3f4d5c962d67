package main

import (
	"strings"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/watchers"
)

func (a *app) reportCommand() *cobra.Command {
	var report modules.Report
	cmd := &cobra.Command{
		Use:   "report fail|ok|abuse ADDRESS",
		Short: "Report a failed login, a successful one, or abuse, from a script",
		Long: "Report what a client did, and return once it is decided. A failure is counted, and abuse is jailed at once.\n" +
			"A success matters only to a policy with a trusttime. It needs NET_ADMIN, and works with or without the daemon.",
		Example:   `  autoban report fail "$PAM_RHOST" --policy ssh`,
		Args:      cobra.ExactArgs(2),
		ValidArgs: []string{"fail", "ok", "abuse"},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			kinds := map[string]watchers.Kind{"fail": watchers.Failure, "ok": watchers.Success, "abuse": watchers.Abuse}
			var known bool
			report.Kind, known = kinds[strings.ToLower(args[0])]
			if !known {
				return bans.Mistakef("%q is none of fail, ok and abuse", args[0])
			} else if report.Addr, err = addrlist.ParseAddr(args[1]); err != nil {
				return bans.Mistakef("%w", err)
			}
			if report.Unknown && report.Kind == watchers.Success {
				return bans.Mistakef("an unknown account cannot log in: --unknown goes with fail")
			}
			c, err := a.configInForce()
			if err != nil {
				return err
			}
			const maxAccount = 256 // A long name must not keep a failure from counting.
			report.Account = report.Account[:min(len(report.Account), maxAccount)]
			return c.Submit(cmd.Context(), report, logger())
		},
	}
	cmd.Flags().StringVarP(&report.Policy, "policy", "p", "", "have policy `NAME` judge it")
	cmd.Flags().StringVar(&report.Account, "account", "", "the `NAME` that the client tried, for the log and for trusttime")
	cmd.Flags().BoolVar(&report.Unknown, "unknown", false, "the server has no such account")
	cmd.Flags().BoolVar(&report.Passwordless, "passwordless", false, "the login took a key or the like, and so was not guessed")
	return cmd
}
