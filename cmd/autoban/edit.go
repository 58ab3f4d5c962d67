package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/config"
	"autoban/internal/core/editor"
)

// An edit is the command line of add or del.
type edit struct {
	adds         bool
	policy, time string
	files        []string
	force, fleet bool
}

func (a *app) editCommand(e *edit, cmd *cobra.Command) *cobra.Command {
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
		return a.withEditor(func(ed *configuredEditor) error {
			if e.adds {
				return a.add(ed, q, e.force)
			}
			return a.del(ed, q)
		})
	}
	return cmd
}

// sides takes a last - for standard input, and sets that come with only a file for the ones to change.
func (e *edit) sides(args []string) (left, right []string) {
	if n := len(args) - 1; n >= 0 && args[n] == "-" {
		e.files, args = append(e.files, "-"), args[:n]
	}
	left, right, separated := editor.SplitArgs(args)
	if !separated && len(e.files) > 0 && !slices.ContainsFunc(right, func(word string) bool { return !editor.IsSetName(word) }) {
		return right, nil
	}
	return left, right
}

func (e *edit) request(left, right []string) (editor.Request, error) {
	q, err := editor.ParseRequest(left, right)
	if err != nil {
		return q, err
	} else if len(right)+len(e.files) == 0 {
		return q, editor.Mistakef("name some addresses or sets, or a --file")
	}
	q.Policy = e.policy
	if e.time != "" {
		length, err := config.Sentence(e.time)
		if err != nil {
			return q, editor.Mistakef("--for: %w", err)
		}
		q.For = &length
	}
	if len(left) == 0 && len(q.From) > 0 && len(q.Nets) > 0 && editor.IsSetName(right[0]) {
		if e.adds && strings.EqualFold(right[0], "whitelist") {
			return q, editor.Mistakef("without =, add means the blacklist: write add whitelist = %s", right[len(right)-1])
		}
		note("without =, %s stands for its members; to name it as the set to change, put = after it", right[0])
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

// saveEdit writes the state file after a change to the kernel, and sees to the other enforcers.
func saveEdit(ed *configuredEditor) error {
	defer enforce(ed)
	if err := ed.Keep(); err != nil {
		return fmt.Errorf("the change is in force, but a reboot may lose it: %w", err)
	}
	return nil
}

// enforce passes the jails on to the other enforcers, unless a daemon is there to do so.
func enforce(ed *configuredEditor) {
	if err := ed.whole.Enforce(context.Background(), logger()); err != nil {
		note("warning: %s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
}
