package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/editor"
	"autoban/nftstate"
)

func (a *app) addCommand() *cobra.Command {
	e := &edit{adds: true}
	cmd := a.editCommand(e, &cobra.Command{
		Use:     "add [SET... =] ADDRESS|SET...",
		Aliases: []string{"a"},
		Short:   "Add addresses to sets",
		Long: "Add addresses, networks, ranges or the members of other sets to the sets before the =, or else to the blacklist.\n" +
			"An entry lasts watchtime in watch, jailtime in jail, their sum in parole, and for ever in the two lists.",
		Example: `  autoban add 203.0.113.5
  autoban add whitelist = 192.0.2.0/24 2001:db8:600d::/48
  autoban add blacklist = jail --for 7d
  autoban add blacklist --file bad.txt
  autoban add asban = AS64496`,
	})
	cmd.Flags().StringVar(&e.time, "for", "", "let the entries last `TIME`, such as 2h or forever")
	cmd.Flags().BoolVar(&e.force, "force", false, "ban even the address that this SSH login comes from")
	return cmd
}

func (a *app) add(ed *configuredEditor, q editor.Request, force bool) error {
	elements, err := ed.Plan(q)
	if err != nil {
		return err
	} else if err := guardLogin(elements, force); err != nil {
		return err
	} else if err := ed.Table.Add(elements...); err != nil {
		return err
	} else if err := saveEdit(ed); err != nil || !a.json {
		return err
	}
	return printJSON(map[string]int{"added": len(elements)})
}

// guardLogin refuses to cut off the one who is typing.
func guardLogin(elements []nftstate.Element, force bool) error {
	if addr, ok := loginAddr(); ok && !force {
		for _, e := range elements {
			if editor.Bans(e, addr) {
				return fmt.Errorf("your SSH login comes from %s, and %s in %s would cut it off: add --force if you mean it",
					addr, addrlist.Format(e.Net), e.Set)
			}
		}
	}
	return nil
}
