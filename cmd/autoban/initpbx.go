package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"autoban/internal/cli/setup"
	"autoban/internal/core/calls"
	"autoban/internal/input/asteriskconf"
)

// pbxFlags are init's answers from the command line.
type pbxFlags struct {
	asterisk, given bool
	country         string
}

func (f *pbxFlags) validate(path string) (err error) {
	switch {
	case f.asterisk && path == "-":
		return errors.New("--asterisk changes files, and - is for changing none: leave one of them out")
	case f.country != "" && !f.asterisk:
		return errors.New("--calls needs --asterisk, since the manager user must be able to read calls")
	case f.country != "":
		f.country, err = calls.ParseCountry(f.country)
	}
	return err
}

// plan returns nil if Asterisk is to be left alone. existing is the configuration, if there is one.
func (f *pbxFlags) plan(ctx context.Context, existing string) (*setup.PBXPlan, error) {
	if f.asterisk {
		return setup.PlanPBX(ctx, existing, f.country)
	}
	// A script that has redirected any stream must not wait for an answer.
	canAsk := term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stderr.Fd())) && onTerminal()
	if f.given || !canAsk || !setup.HasAsterisk(asteriskconf.DefaultDir) {
		return nil, nil
	}
	return askAboutPBX(ctx, existing)
}

func askAboutPBX(ctx context.Context, existing string) (*setup.PBXPlan, error) {
	plan, err := setup.PlanPBX(ctx, existing, "")
	if err != nil {
		note("warning: cannot set Asterisk up: %v", err)
		return nil, nil
	}
	answers := bufio.NewScanner(os.Stdin)
	if len(plan.Steps) > 0 && !askToChange(answers, plan.Steps) {
		return nil, nil
	}
	if !plan.HasCalls {
		if country := askCountry(answers); country != "" {
			return setup.PlanPBX(ctx, existing, country)
		}
	}
	if len(plan.Steps) == 0 {
		return nil, nil
	}
	return plan, nil
}

func askToChange(answers *bufio.Scanner, steps []string) bool {
	fmt.Fprintln(os.Stderr, "Asterisk is here. To hear its failed logins, autoban would:")
	for _, step := range steps {
		fmt.Fprintln(os.Stderr, "  -", printable(step))
	}
	fmt.Fprint(os.Stderr, "It keeps a copy of each file, and reloads the manager, which ends no call. Go ahead? [Y/n] ")
	if !answers.Scan() {
		return false
	}
	answer := strings.ToLower(strings.TrimSpace(answers.Text()))
	return answer == "" || answer == "y" || answer == "yes"
}

// askCountry returns "" for no guard on calls.
func askCountry(answers *bufio.Scanner) string {
	fmt.Fprintln(os.Stderr, "autoban can alert you when too many calls are costly, as after a stolen password. Its manager user then reads calls too.")
	for {
		fmt.Fprint(os.Stderr, "For that, type the country in which numbers are dialled, such as DE or US. Enter skips it: ")
		if !answers.Scan() {
			return ""
		}
		answer := strings.TrimSpace(answers.Text())
		if answer == "no" || answer == "No" {
			fmt.Fprintln(os.Stderr, "Skipped. Norway is NO, in capitals.")
			return ""
		}
		if answer == "" || strings.EqualFold(answer, "n") {
			return ""
		}
		country, err := calls.ParseCountry(answer)
		if err == nil {
			return country
		}
		note("%v", err)
	}
}
