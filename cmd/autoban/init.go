package main

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"

	"github.com/spf13/cobra"

	"autoban/internal/base/engine"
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
			"The phones that are registered with this host's Asterisk are trusted, as if they had just logged in. With - nothing changes.",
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
			if trusted, err := trustRegistered(cmd.Context(), path); err != nil {
				note("warning: registered phones may not be trusted until they next log in: %v", err)
			} else if trusted > 0 {
				fmt.Printf("  Trusted the addresses at which phones are registered now: %d. To see them: autoban list trust\n", trusted)
				fmt.Println("  A PJSIP phone behind NAT may have given its private address. Its office is then trusted at its next login.")
			}
			fmt.Println("Next: autoban check, then systemctl restart autoban (or autoban run).")
			return nil
		},
	}
}

// trustRegistered stands in for the logins that autoban came too late to hear, since the next may be an hour away.
func trustRegistered(ctx context.Context, path string) (int, error) {
	addrs, err := setup.Registered(ctx)
	if err != nil || len(addrs) == 0 {
		return 0, err
	}
	c := modules.InForce(ctx, path)
	if c.Doubtful {
		return 0, c.FileFault
	}
	var nets []netip.Prefix
	for _, addr := range addrs {
		nets = append(nets, netip.PrefixFrom(addr, addr.BitLen()))
	}
	elements, err := bans.ByHand(&c.Settings, []nftstate.Set{{Role: nftstate.Trust}}, nets, new(setup.TrustTime))
	if err != nil {
		return 0, err
	}
	return len(addrs), edit.With(c, currentUser(), func(s *edit.Session) error {
		_, err := s.Submit(ctx, bans.Change{Op: bans.Add, Elements: elements, By: author()})
		return err
	})
}
