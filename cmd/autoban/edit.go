package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/cli/edit"
	"autoban/internal/config"
	"autoban/internal/core/bans"
	"autoban/nftstate"
)

// editFlags are the command line of add or del.
type editFlags struct {
	adds               bool
	policy, time, note string
	files              []string
	force, fleet       bool
	unclear            bool // it has no =, and a set among its addresses
}

func (a *app) editCommand(e *editFlags, cmd *cobra.Command) *cobra.Command {
	cmd.ValidArgs = setNames
	cmd.Flags().StringVarP(&e.policy, "policy", "p", "", "take watch, jail and parole to be those of policy `NAME`")
	cmd.Flags().StringArrayVarP(&e.files, "file", "f", nil, "read addresses from `FILE`; - is standard input")
	cmd.Flags().BoolVar(&e.fleet, "fleet", false, "do so on every enforcing node, through Redis")
	a.jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		left, right := e.sides(args)
		if len(left) == 1 && strings.EqualFold(left[0], "asban") {
			return a.editGroups(cmd.Context(), e, right)
		}
		q, err := e.request(left, right)
		if err != nil {
			return err
		} else if e.fleet {
			return a.editFleet(cmd.Context(), e, q)
		}
		return a.withSession(func(s *edit.Session) (err error) {
			var changed int
			if e.adds {
				changed, err = a.add(cmd.Context(), s, q, e.force)
			} else {
				changed, err = a.del(cmd.Context(), s, q)
			}
			if e.unclear {
				note("entries changed: %d", changed)
			}
			return err
		})
	}
	return cmd
}

// sides takes a last - for standard input, and sets that come with only a file for the ones to change.
func (e *editFlags) sides(args []string) (left, right []string) {
	if n := len(args) - 1; n >= 0 && args[n] == "-" {
		e.files, args = append(e.files, "-"), args[:n]
	}
	left, right, separated := edit.SplitArgs(args)
	if !separated && len(e.files) > 0 && !slices.ContainsFunc(right, func(word string) bool { return !edit.IsSetName(word) }) {
		return right, nil
	}
	return left, right
}

func (e *editFlags) request(left, right []string) (bans.Request, error) {
	q, err := edit.ParseRequest(left, right)
	if err != nil {
		return q, err
	} else if len(right)+len(e.files) == 0 {
		return q, bans.Mistakef("name some addresses or sets, or a --file")
	}
	if err := e.readFlags(&q); err != nil {
		return q, err
	}
	e.unclear = len(left) == 0 && len(q.From) > 0 && len(q.Nets) > 0
	if e.unclear {
		if err := e.questionSets(q, right); err != nil {
			return q, err
		}
	}
	for _, name := range e.files {
		f, err := openInput(name)
		if err != nil {
			return q, err
		}
		nets, err := addrlist.Read(f)
		_ = f.Close()
		if err != nil {
			return q, fmt.Errorf("%s: %w", name, err)
		}
		q.Nets = append(q.Nets, nets...)
	}
	return q, nil
}

func (e *editFlags) readFlags(q *bans.Request) error {
	q.Policy, q.Note = e.policy, e.note
	if err := nftstate.CheckText(e.note); err != nil {
		return bans.Mistakef("--note: %w", err)
	} else if e.time == "" {
		return nil
	}
	length, err := config.Sentence(e.time)
	if err != nil {
		return bans.Mistakef("--for: %w", err)
	}
	q.For = &length
	return nil
}

// questionSets is for "del blacklist ADDRESS", which reads like one address but means every member of the blacklist.
// A script keeps that meaning.
func (e *editFlags) questionSets(q bans.Request, words []string) error {
	verb, usual := "del", bans.All
	if e.adds {
		verb, usual = "add", nftstate.Blacklist.String()
	}
	sets := strings.Join(q.From, " ")
	addresses := strings.Join(slices.DeleteFunc(slices.Clone(words), edit.IsSetName), " ")
	switch {
	case atTerminal():
		return bans.Mistakef("nothing was changed, since without = the word %[2]s stands for all of its members. Write one of:\n"+
			"  autoban %[1]s %[2]s = %[3]s\t(only these addresses)\n  autoban %[1]s %[4]s = %[2]s %[3]s\t(every member too)", verb, sets, addresses, usual)
	case e.adds && strings.EqualFold(words[0], "whitelist"):
		return bans.Mistakef("without =, add means the blacklist: write add whitelist = %s", words[len(words)-1])
	}
	note("without =, %s stands for its members; to name it as the set to change, put = after it", sets)
	return nil
}
