package setup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"autoban/internal/cli/scan"
	"autoban/internal/core/accounts"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/watchers/filter"
)

// A Log is where a server tells of its logins.
type Log struct {
	Filter string
	Path   string // empty for the journal
}

// readTime bounds the wait for one log and its rotated copies.
const readTime = 30 * time.Second

// PastLogins returns what a daemon would remember of the logs, had it been running. A log that cannot be read is
// told of in the error, and the others still count.
func PastLogins(ctx context.Context, settings policies.Settings, logs []Log) (logins []accounts.Login, err error) {
	// Nobody was jailed at the time, so no login may be passed over as coming from jail.
	lenient := *settings.Policies[0]
	lenient.MaxCount, lenient.Strict = 0, false
	for _, log := range logs {
		report, errLog := log.scan(ctx, scan.Options{Filter: filter.Spec{Name: log.Filter}, Config: &settings, Policy: &lenient})
		if errLog != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", cmp.Or(log.Path, "the journal"), errLog))
			continue
		}
		logins = append(logins, report.Logins...)
	}
	return logins, err
}

func (l Log) scan(ctx context.Context, options scan.Options) (*scan.Report, error) {
	ctx, cancel := context.WithTimeout(ctx, readTime)
	defer cancel()
	scanner, err := scan.New(options)
	if err != nil {
		return nil, err
	}
	if l.Path == "" {
		entries, err := journalOf(ctx, options.Filter)
		if err != nil {
			return nil, err
		}
		return scanner.Run(ctx, []scan.Input{{Name: "its entries", Reader: bytes.NewReader(entries)}})
	}
	var inputs []scan.Input
	for _, path := range withRotated(l.Path) {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		inputs = append(inputs, scan.Input{Name: path, Reader: f})
	}
	return scanner.Run(ctx, inputs)
}

// withRotated lists a log and those of its copies that scan can read and that may hold a login worth remembering.
func withRotated(path string) []string {
	copies, _ := filepath.Glob(path + `[.\-][0-9]*`) // The pattern is well formed.
	return slices.DeleteFunc(append(copies, path), func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || !info.Mode().IsRegular() || time.Since(info.ModTime()) > accounts.Memory ||
			slices.Contains([]string{".xz", ".zst", ".bz2"}, filepath.Ext(path))
	})
}

// journalOf returns a program's latest entries.
func journalOf(ctx context.Context, spec filter.Spec) ([]byte, error) {
	f, err := filter.New(spec)
	if err != nil {
		return nil, err
	}
	args := []string{
		"--quiet", "--no-pager", "--all", "--lines=100000", "--output=json",
		"--output-fields=MESSAGE,SYSLOG_IDENTIFIER,_UID,_PID,_SYSTEMD_UNIT",
	}
	if spec.Name == "postfix" { // Its names are open-ended.
		args = append(args, "SYSLOG_FACILITY=2")
	} else {
		for _, name := range f.Identifiers() {
			args = append(args, "SYSLOG_IDENTIFIER="+name)
		}
	}
	cmd := exec.CommandContext(ctx, "journalctl", args...)
	cmd.Env = []string{"LC_ALL=C"}
	return cmd.Output()
}

// Seeds are what autoban would know, had it not come too late to hear the logins.
type Seeds struct {
	Logins  []accounts.Login // the oldest first
	Trusted []netip.Prefix   // the sources of the registered phones
	Doubted []accounts.Login // left out, since their passwords may have been guessed
}

// NewSeeds joins the logins of the past with the phones that are registered now.
func NewSeeds(settings *policies.Settings, past []accounts.Login, phones []Phone, now time.Time) Seeds {
	var s Seeds
	var book accounts.Book
	doubted := map[netip.Prefix]bool{}
	slices.SortFunc(past, func(a, b accounts.Login) int { return a.Last.Compare(b.Last) })
	for _, l := range past {
		switch age := now.Sub(l.Last); {
		case age >= accounts.Memory, age < -24*time.Hour, l.Source.Addr().IsLoopback(): // No time zone is a day ahead.
		case !l.Doubted.IsZero():
			s.Doubted = append(s.Doubted, l)
			doubted[l.Source] = true
		default:
			book.Put(l)
		}
	}
	ruleset := settings.Ruleset()
	for _, phone := range phones {
		source := ruleset.Source(nftstate.Set{Role: nftstate.Watch}, phone.Addr)
		if !doubted[source] {
			book.Put(accounts.NewLogin("", source, phone.Account, now))
			s.Trusted = append(s.Trusted, source)
		}
	}
	s.Trusted = slices.Compact(s.Trusted)
	s.Logins = book.Logins(now, func(*accounts.Login) bool { return true })
	slices.Reverse(s.Logins)
	return s
}

// Elements returns those of the login and customer sets. A customer's is that of its latest login.
func (s Seeds) Elements(now time.Time) []nftstate.Element {
	byKey := map[nftstate.Key]nftstate.Element{}
	for _, l := range s.Logins {
		for _, e := range l.Elements(now) {
			byKey[e.Key] = e
		}
	}
	return slices.Collect(maps.Values(byKey))
}
