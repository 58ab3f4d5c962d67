package customers

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/base/health"
	"autoban/internal/base/plural"
	"autoban/internal/base/template"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/output/notice"
)

// OfficePart is the name of the part that fails while an office would be jailed.
const OfficePart = "office"

const (
	maxOffices  = 1024 // that are remembered
	maxAccounts = 32   // for each of them
	maxName     = 80
	maxShown    = 5 // offices in autoban status
	// maxQuiet bounds how long a problem outlasts its last failure, under a long watchtime.
	maxQuiet = time.Hour
)

const officeCure = "Mend or remove the devices that use those accounts. If it is a proxy, have it pass on only what it has checked, " +
	"or ban the guessers there. If it is neither, change the passwords that autoban why lists for it, and ban it by hand."

type officeKey struct {
	source netip.Prefix
	policy string
}

// An office is one that has failed lately.
type office struct {
	accounts []failing // the latest last
	until    time.Time // it is a problem
	told     time.Time
}

type failing struct {
	name   string
	last   time.Time
	blamed bool // it has had a part in a sentence that was withheld
}

// hearOffice keeps a problem up only for the accounts that caused it, since at a proxy someone always fails.
func (r *Reporter) hearOffice(v *judge.Verdict) (begins bool) {
	key := officeKey{v.Element.Net, v.Element.Set.Policy}
	o, watchTime := r.office(key), r.WatchTime(key.policy)
	wasProblem := o.until.After(v.Time)
	if v.Outcome == judge.OfficeFailed && !o.fail(v.Event.Account, v.Time) {
		return false
	}
	o.until = v.Time.Add(min(cmp.Or(watchTime, maxQuiet), maxQuiet))
	if v.Outcome != judge.Withheld {
		return !wasProblem
	}
	for i, f := range o.accounts {
		o.accounts[i].blamed = f.blamed || v.Time.Sub(f.last) <= watchTime
	}
	if v.Time.Sub(o.told) >= duration.Day {
		o.told = v.Time
		r.tell(v, "an office or a proxy would have been jailed", notice.Alert{
			Kind: officeAlert, Headline: key.headline(), Detail: o.detail(v.Time), Cure: officeCure,
		})
	}
	return !wasProblem
}

// office makes room by forgetting the one that has not been a problem for longest.
func (r *Reporter) office(key officeKey) *office {
	if o := r.offices[key]; o != nil {
		return o
	}
	if r.offices == nil {
		r.offices = map[officeKey]*office{}
	}
	if len(r.offices) >= maxOffices {
		delete(r.offices, slices.MinFunc(slices.Collect(maps.Keys(r.offices)), func(a, b officeKey) int {
			return r.offices[a].until.Compare(r.offices[b].until)
		}))
	}
	r.offices[key] = new(office)
	return r.offices[key]
}

// fail reports whether the account is blamed. One that has not failed for a day is so no more.
func (o *office) fail(name string, now time.Time) bool {
	latest := failing{name: strings.Clone(name[:min(len(name), maxName)]), last: now}
	if i := slices.IndexFunc(o.accounts, func(f failing) bool { return f.name == latest.name }); i >= 0 {
		latest.blamed = o.accounts[i].isBlamed(now)
		o.accounts = slices.Delete(o.accounts, i, i+1)
	}
	o.accounts = append(o.accounts[max(len(o.accounts)+1-maxAccounts, 0):], latest)
	return latest.blamed
}

func (f failing) isBlamed(now time.Time) bool { return f.blamed && now.Sub(f.last) < duration.Day }

func (key officeKey) headline() string {
	return fmt.Sprintf("%s would have been jailed by policy %s, but is an office or a proxy", addrlist.Format(key.source), policies.Label(key.policy))
}

func (o *office) detail(now time.Time) string {
	var names []string
	for _, f := range o.accounts {
		if f.name != "" && f.isBlamed(now) {
			names = append(names, f.name)
		}
	}
	if len(names) == 0 {
		return "no failing account is known"
	}
	slices.Sort(names)
	return "it fails on " + template.Names(names)
}

func (r *Reporter) officeProblem(now time.Time) error {
	var lines []string
	for key, o := range r.offices {
		if o.until.After(now) {
			lines = append(lines, key.headline()+" ("+o.detail(now)+")")
		}
	}
	if len(lines) == 0 {
		return nil
	}
	slices.Sort(lines)
	if more := len(lines) - maxShown; more > 0 {
		lines = append(lines[:maxShown], "the log names "+plural.Count(more, "other"))
	}
	return health.Logged(errors.New(strings.Join(lines, "; ")), officeCure)
}
