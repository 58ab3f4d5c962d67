package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/engine"
	"autoban/internal/base/plural"
	"autoban/internal/cli/edit"
	"autoban/internal/cli/setup"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [FILE]",
		Short: "Write a starting configuration from what this host runs",
		Long: "Write a starting configuration from what this host runs, with the address of this SSH login on the whitelist.\n" +
			"It goes to FILE (- is standard output), or else to where the other commands look for it. Nothing is overwritten.\n" +
			"The phones that are registered with this host's Asterisk are trusted, as if they had just logged in.\n" +
			"Their logins are remembered, and so are those in the logs that it finds. With - nothing changes.",
		Example: "  autoban init\n  autoban init -",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := cmp.Or(append(args, a.configPath, os.Getenv("AUTOBAN_CONFIG"))...)
			admin, _ := loginAddr()
			draft := setup.Detect(os.DirFS("/"), admin)
			draft.OfferContainers(cmd.Context(), engine.Sockets())
			if path == "-" {
				_, err := fmt.Print(draft.Text)
				return err
			}
			path, err := draft.Create(path)
			if err != nil {
				return err
			}
			fmt.Println("Wrote", printable(path))
			for _, line := range draft.Summary {
				fmt.Println(" ", printable(line))
			}
			// The file is written and good, so a failure here is no failure of the command.
			if err := seed(cmd.Context(), path, draft.Logs); err != nil {
				note("warning: customers are strangers until they next log in: %v", err)
			}
			fmt.Println("Next: autoban check, then systemctl restart autoban (or autoban run).")
			return nil
		},
	}
}

// seed stands in for the logins that autoban came too late to hear, since the next may be an hour or a week away.
func seed(ctx context.Context, path string, logs []setup.Log) error {
	phones, err := setup.Registered(ctx)
	if err != nil {
		note("warning: registered phones may not be trusted until they next log in: %v", err)
	}
	if len(phones)+len(logs) == 0 {
		return nil
	}
	c := modules.InForce(ctx, path)
	if c.Doubtful {
		return c.FileFault
	}
	past, err := setup.PastLogins(ctx, c.Settings, logs)
	if err != nil {
		note("warning: some who have logged in are strangers until they do so again: %s", printable(err.Error()))
	}
	seeds := setup.NewSeeds(&c.Settings, past, phones, time.Now())
	if err := addSeeds(ctx, c, seeds); err != nil {
		return err
	}
	printSeeds(seeds)
	return nil
}

func addSeeds(ctx context.Context, c *modules.Config, seeds setup.Seeds) error {
	if len(seeds.Logins) == 0 {
		return nil
	}
	trust, err := bans.ByHand(&c.Settings, []nftstate.Set{{Role: nftstate.Trust}}, seeds.Trusted, new(setup.TrustTime))
	if err != nil {
		return err
	}
	return edit.With(c, currentUser(), func(s *edit.Session) error {
		_, err := s.Submit(ctx, bans.Change{Op: bans.Add, Elements: append(trust, seeds.Elements(time.Now())...), By: author()})
		return err
	})
}

func printSeeds(seeds setup.Seeds) {
	if len(seeds.Trusted) > 0 {
		fmt.Printf("  Trusted the addresses at which phones are registered now: %d. To see them: autoban list trust\n", len(seeds.Trusted))
		fmt.Println("  A PJSIP phone behind NAT may have given its private address. Its office is then trusted at its next login.")
	}
	if len(seeds.Logins) > 0 {
		fmt.Printf("  Remembered %s. To see them: autoban list login\n", plural.Count(len(seeds.Logins), "login"))
	}
	const most = 10
	for _, l := range seeds.Doubted[max(len(seeds.Doubted)-most, 0):] {
		fmt.Printf("  Left out the login of %q from %s on %s: the password may have been guessed.\n",
			l.Account, addrlist.Format(l.Source), l.Last.Local().Format(time.DateOnly))
	}
	if more := len(seeds.Doubted) - most; more > 0 {
		fmt.Printf("  Left out %s of that kind.\n", plural.Count(more, "older login"))
	}
}
