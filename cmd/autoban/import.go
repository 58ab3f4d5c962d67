package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"autoban/internal/cli/edit"
	"autoban/internal/cli/importer"
	"autoban/internal/config"
	"autoban/internal/core/bans"
)

func (a *app) importCommand() *cobra.Command {
	var e editFlags
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Take over the bans of fail2ban, Pyruse or AutoBan, or a list of addresses",
		Long: "Add the bans in FILE (- is standard input) to the live ones, and say what was taken and skipped.\n" +
			"fail2ban's go to the policy of their jail's name, for its jailtime.\n" +
			"Pyruse's go to the jail of the policy that names their set, or else the default one, with the time that is left.\n" +
			"AutoBan's state file fills the sets that it names. A plain list goes to the blacklist.",
		Example: `  fail2ban-client banned | autoban import -
  autoban import /var/lib/pyruse/action_nftBan.py.json
  autoban import old/autoban.nft
  autoban import --policy ssh --for 3d banned.txt`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withSession(func(s *edit.Session) error { return a.importFile(cmd.Context(), s, args[0], e) })
		},
	}
	cmd.Flags().StringVarP(&e.policy, "policy", "p", "", "put the addresses into the jail of policy `NAME`")
	cmd.Flags().StringVar(&e.time, "for", "", "let the entries of a list last `TIME`, such as 2h or forever")
	cmd.Flags().BoolVar(&e.force, "force", false, forceUsage)
	a.jsonFlag(cmd)
	return cmd
}

func (a *app) importFile(ctx context.Context, s *edit.Session, name string, e editFlags) (err error) {
	options := importer.Options{Config: s.Config}
	if e.policy != "" {
		options.Policy, err = s.Config.FindPolicy(e.policy)
		if err != nil {
			return bans.Mistakef("%w", err)
		}
	}
	if e.time != "" {
		length, err := config.Sentence(e.time)
		options.For = &length
		if err != nil {
			return bans.Mistakef("--for: %w", err)
		}
	}
	if err := s.AwaitWhole(ctx); err != nil { // It tells of missing rights before the input is used up.
		return err
	}
	f, err := openInput(name)
	if err != nil {
		return err
	}
	defer f.Close()
	batch, err := options.Read(f)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if err := s.Read(ctx, func(r bans.Reader) error { return batch.SkipRedundant(r.Table) }); err != nil {
		return err
	}
	if err := s.GuardBans(ctx, batch.Elements, e.force); err != nil {
		return err
	}
	result, err := s.Change(ctx, bans.Change{Op: bans.Add, Elements: batch.Elements})
	if !result.Made {
		return err
	}
	return errors.Join(err, a.printBatch(batch))
}

func (a *app) printBatch(batch *importer.Batch) error {
	taken := map[string]int{}
	for _, e := range batch.Elements {
		taken[e.Set.String()]++
	}
	if a.json {
		return printJSON(struct {
			Format  string             `json:"format"`
			Taken   map[string]int     `json:"taken"`
			Skipped []importer.Skipped `json:"skipped"`
		}{batch.Format, taken, append([]importer.Skipped{}, batch.Skipped...)})
	}
	for _, s := range batch.Skipped {
		fmt.Println(printable("skipped " + s.Entry + ": " + s.Why))
	}
	for _, set := range slices.Sorted(maps.Keys(taken)) {
		fmt.Printf("took %d into %s\n", taken[set], set)
	}
	fmt.Printf("%d taken, %d skipped\n", len(batch.Elements), len(batch.Skipped))
	return nil
}
