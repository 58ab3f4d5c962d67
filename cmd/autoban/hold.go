package main

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"autoban/internal/cli/status"
	"autoban/internal/core/bans"
	"autoban/internal/core/calls"
	"autoban/internal/modules"
	"autoban/internal/output/fraud"
)

// withHolds lets ban or unban take an account or the whole PBX, in the place of addresses.
func (a *app) withHolds(cmd *cobra.Command, release bool) *cobra.Command {
	var subject calls.Subject
	verb := "end and cancel"
	if release {
		verb = "allow again"
	}
	cmd.Flags().StringVar(&subject.Account, "account", "", verb+" the costly calls of account `NAME`")
	cmd.Flags().BoolVar(&subject.PBX, "pbx", false, strings.TrimPrefix(verb, "end and ")+" all new costly calls")
	_ = cmd.RegisterFlagCompletionFunc("account", func(cmd *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
		holds, _ := status.Holds(cmd.Context(), modules.InForce(cmd.Context(), a.configPath)) // Only root can read them.
		for _, hold := range holds {
			if release && !hold.PBX {
				names = append(names, hold.Account)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	})
	isHold := func() bool { return cmd.Flags().Changed("account") || subject.PBX }
	forAddresses, run := cmd.Args, cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if isHold() {
			return checkHold(cmd, subject, args)
		}
		return forAddresses(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !isHold() {
			return run(cmd, args)
		}
		reason, _ := cmd.Flags().GetString("note") // unban has none.
		hold := calls.Hold{Subject: subject, Since: time.Now(), Reason: reason, User: author().User}
		return a.changeHold(cmd, modules.HoldRequest{Hold: hold, Release: release})
	}
	return cmd
}

// noteCallsGoOn writes to standard error, since scripts read the rest.
func noteCallsGoOn(c *modules.Config) {
	switch {
	case len(modules.All[modules.Calls](c)) > 0:
		note("a ban ends no call that is up: autoban ban --account NAME ends an account's costly ones")
	case len(modules.All[modules.AMI](c)) > 0:
		note("a ban ends no call that is up: asterisk -rx 'core show channels' lists them")
	}
}

func checkHold(cmd *cobra.Command, s calls.Subject, args []string) error {
	for _, flag := range []string{"fleet", "for", "force"} {
		if cmd.Flags().Changed(flag) {
			return bans.Mistakef("--%s is for addresses: a hold on calls is this PBX's, and lasts until unban", flag)
		}
	}
	switch {
	case len(args) > 0 || s.PBX && cmd.Flags().Changed("account"):
		return bans.Mistakef("name either addresses, one --account or --pbx")
	case !s.PBX && (s.Account == "" || len(s.Account) > 80 || strings.ContainsFunc(s.Account, unicode.IsControl)):
		return bans.Mistakef("%q is not an account: name the endpoint as Asterisk does, such as 101", s.Account)
	case strings.Contains(s.Account, "/"):
		return bans.Mistakef("%q is not an account: leave out the technology, as in 101 for PJSIP/101", s.Account)
	}
	return nil
}

func (a *app) changeHold(cmd *cobra.Command, r modules.HoldRequest) error {
	c := modules.InForce(cmd.Context(), a.configPath)
	if c.Doubtful && !r.Release {
		return c.FileFault
	}
	result, err := c.ChangeHold(cmd.Context(), r)
	if err != nil {
		return err
	}
	if !result.Served && !r.Release {
		note("warning: no daemon answers, so no call is ended until one runs")
	}
	if result.Changed {
		if err := c.AppendHistory(fraud.RecordByHand(r.Hold, r.Release, author())); err != nil {
			note("warning: the change is made, but the history lacks it: %v", err)
		}
	}
	subject := r.Hold.Subject
	switch {
	case a.json:
		return printJSON(map[string]bool{"changed": result.Changed})
	case r.Release && result.Changed:
		fmt.Printf("Released %s.\n", subject)
	case r.Release:
		fmt.Printf("Found no hold on %s.\n", subject)
	case result.Changed:
		fmt.Printf("Held %s: no costly call goes out until autoban unban %s\n", subject, fraud.Flags(subject))
	default:
		fmt.Printf("Nothing changed: %s is held already.\n", subject)
	}
	if holds := c.Holds(); r.Release && holds.Sync(cmd.Context()) == nil && holds.Has(calls.PBX) {
		fmt.Println("But the whole PBX is held, until autoban unban --pbx")
	}
	return nil
}
