package view

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/plural"
	"autoban/internal/cli/edit"
	"autoban/internal/cli/status"
	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
)

// maxVisits keeps each list of a proxy, or of an account under attack, to one screen.
const maxVisits = 20

// visitList writes a heading and a line for each visit, which begins with what lead says of it.
func visitList(w io.Writer, heading string, visits []bans.Visit, now time.Time, lead func(bans.Visit) string) {
	if len(visits) > 0 {
		fmt.Fprintln(w, heading)
	}
	for _, v := range visits[:min(len(visits), maxVisits)] {
		fmt.Fprintf(w, "  %s: %s\n", lead(v), visitFacts(v, now))
	}
	if more := len(visits) - maxVisits; more > 0 {
		fmt.Fprintf(w, "  and %s, which --json lists\n", plural.Count(more, "other"))
	}
}

func visitFacts(v bans.Visit, now time.Time) string {
	var facts []string
	if v.Failures > 0 {
		facts = append(facts, plural.Count(v.Failures, "failure"))
	}
	if !v.First.IsZero() {
		facts = append(facts, "first "+v.First.Local().Format(timeLayout))
	}
	if !v.Last.IsZero() {
		facts = append(facts, "last "+v.Last.Local().Format(timeLayout))
	}
	if v.Policy != policies.DefaultName {
		facts = append(facts, "in policy "+v.Policy)
	}
	text := strings.Join(facts, ", ")
	switch {
	case v.Doubted.After(now):
		text += "\n    doubted: the password may have been guessed, so it earns no trust until " + v.Doubted.Local().Format(timeLayout)
	case !v.Doubted.IsZero():
		text += "\n    doubted: the password may have been guessed"
	}
	return text
}

func leftOut(w io.Writer, visits bans.Visits) {
	if visits.LeftOut > 0 {
		fmt.Fprintf(w, "Left out: %s.\n", plural.Count(visits.LeftOut, "older one"))
	}
}

// addressVisits is the part of autoban why that names an address's accounts.
func addressVisits(w io.Writer, c bans.Case, now time.Time) {
	account := func(v bans.Visit) string {
		switch {
		case v.Account == "":
			return "no name"
		case v.Attacked:
			return fmt.Sprintf("%q, which is under attack", v.Account)
		}
		return fmt.Sprintf("%q", v.Account)
	}
	visitList(w, "Accounts that log in from here:", c.Visits.Logins, now, account)
	visitList(w, "Accounts that have failed from here in the last day:", c.Visits.Failures, now, account)
	leftOut(w, c.Visits)
	if len(c.OfficeIn) > 0 {
		fmt.Fprintf(w, "It is an office or a proxy, so it is not jailed automatically by policy %s.\n", strings.Join(c.OfficeIn, ", "))
	}
}

// WhyAccount is the layout of autoban why --account.
func WhyAccount(w io.Writer, c edit.AccountCase, conf *policies.Settings, now time.Time) {
	address := func(v bans.Visit) string { return v.Addr + " " + headline(c.Addresses[v.Addr], conf) }
	if len(c.Logins) == 0 {
		fmt.Fprintf(w, "No login of the account %q is remembered.\n", c.Account)
	}
	visitList(w, fmt.Sprintf("The account %q logs in from:", c.Account), c.Logins, now, address)
	if len(c.Failures) == 0 {
		fmt.Fprintln(w, "No failure on it is known.")
	}
	visitList(w, "It fails from:", c.Failures, now, address)
	leftOut(w, c.Visits)
	if isAttacked(c) {
		fmt.Fprintln(w, "It is under attack: five strangers have failed on it within a day.")
	}
	if conf.DryRun {
		fmt.Fprintln(w, DryRunNotice)
	}
	var cures []string
	for _, v := range c.Logins { // Whoever only fails may be a guesser.
		if cure := Cure(c.Addresses[v.Addr]); cure != "" && v.Doubted.IsZero() && !slices.Contains(cures, cure) {
			cures = append(cures, cure)
			fmt.Fprintf(w, "To free %s: %s\n", v.Addr, cure)
		}
	}
}

func isAttacked(c edit.AccountCase) bool {
	return slices.ContainsFunc(c.Failures, func(v bans.Visit) bool { return v.Attacked })
}

// An AccountReport is what autoban why --account --json prints.
type AccountReport struct {
	Account  string        `json:"account"`
	Attacked bool          `json:"under_attack"`
	Counted  bool          `json:"counted"`
	Logins   []visitJSON   `json:"logins"`
	Failures []visitJSON   `json:"failures"`
	LeftOut  int           `json:"left_out,omitempty"`
	Holds    []status.Hold `json:"holds,omitempty"`
	DryRun   bool          `json:"dry_run,omitempty"`
}

type visitJSON struct {
	bans.Visit
	Dropped   bool     `json:"dropped"`
	DroppedBy []string `json:"dropped_by"`
	Free      string   `json:"free,omitempty"`
}

// AccountJSON describes an account's case.
func AccountJSON(c edit.AccountCase, holds []status.Hold, dryRun bool) AccountReport {
	describe := func(visits []bans.Visit) []visitJSON {
		all := []visitJSON{}
		for _, v := range visits {
			found := c.Addresses[v.Addr]
			all = append(all, visitJSON{v, len(found.Droppers()) > 0, found.Droppers(), Cure(found)})
		}
		return all
	}
	return AccountReport{c.Account, isAttacked(c), c.Counted, describe(c.Logins), describe(c.Failures), c.LeftOut, holds, dryRun}
}
