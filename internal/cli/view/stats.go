package view

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/plural"
	"autoban/internal/output/history"
)

const minuteLayout = "2006-01-02 15:04"

// Stats is the layout of autoban stats.
func Stats(out io.Writer, s history.Stats) error {
	const barWidth = 50
	w := bufio.NewWriter(out)
	fmt.Fprintf(w, "From %s: %s\n", timeSpan(s), statsSummary(s))
	if s.Bans == 0 {
		return w.Flush()
	}
	most := mostBans(s)
	digits := len(fmt.Sprint(most))
	fmt.Fprintf(w, "\n%s\n", chartTitle(s))
	for _, p := range s.Periods {
		bar := strings.Repeat("█", (p.Bans*barWidth+most-1)/most)
		fmt.Fprintln(w, strings.TrimRight(fmt.Sprintf("  %s  %*d %s", periodName(s, p), digits, p.Bans, bar), " "))
	}
	for _, r := range rankings(s) {
		if len(r.ranks) > 0 {
			fmt.Fprintf(w, "\n%s\n", r.title)
		}
		for _, rank := range r.ranks {
			fmt.Fprintf(w, "  %*d  %s\n", len(fmt.Sprint(r.ranks[0].Bans)), rank.Bans, asText(rank.Name))
		}
	}
	return w.Flush()
}

func timeSpan(s history.Stats) string {
	return s.Since.Format(minuteLayout) + " to " + s.Until.Format(minuteLayout+" MST")
}

func statsSummary(s history.Stats) string {
	if s.Bans == 0 {
		return "no bans are on record."
	}
	text := fmt.Sprintf("%s of %s", plural.Count(s.Bans, "ban"), plural.Count(s.SourceCount, "source"))
	if s.ByHand > 0 {
		text += fmt.Sprintf(", %d by hand", s.ByHand)
	}
	if s.DryRun > 0 {
		text += fmt.Sprintf(", %d in a dry run, in which nothing is dropped", s.DryRun)
	}
	return text + "."
}

func stepOf(s history.Stats) time.Duration { return time.Duration(s.Step) * time.Second }

func chartTitle(s history.Stats) string {
	step, unit, name := stepOf(s), time.Minute, "minute"
	if step >= duration.Day {
		unit, name = duration.Day, "day"
	} else if step >= time.Hour {
		unit, name = time.Hour, "hour"
	}
	return "Bans per " + strings.TrimPrefix(plural.Count(int(step/unit), name), "1 ")
}

func periodName(s history.Stats, p history.Period) string {
	if stepOf(s) >= duration.Day {
		return p.Start.Format(time.DateOnly)
	}
	return p.Start.Format(minuteLayout)
}

func mostBans(s history.Stats) (most int) {
	for _, p := range s.Periods {
		most = max(most, p.Bans)
	}
	return most
}

type ranking struct {
	title string
	ranks []history.Rank
}

func rankings(s history.Stats) []ranking {
	return []ranking{{"Top sources", s.Sources}, {"Top networks", s.Networks}, {"Top accounts", s.Accounts}, {"Top policies", s.Policies}}
}
