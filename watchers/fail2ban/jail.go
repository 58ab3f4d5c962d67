package fail2ban

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Jail is an enabled jail, as far as it can be carried over.
type Jail struct {
	Name  string
	Notes []string // on all that is not carried over

	// Losses are those of the Notes for which the jail guards less than under fail2ban.
	Losses []Loss

	Fault error // why it cannot run; Drops and Ports then say what its running bans close, as far as that can be read

	Filter     *Definition
	LogType    LogType
	Files      []string // globs
	JournalDir string   // empty for this host's journal
	// Recidive is true of a jail that reads fail2ban's own log. See Follows.
	Recidive bool
	// ByHand is true of a jail with no expression, which reads no log and holds the bans that it is given.
	ByHand bool

	MaxRetry          int
	FindTime, BanTime time.Duration   // BanTime is negative for ever
	Increments        []time.Duration // the lengths of the second ban and those after it; the last repeats
	Memory            time.Duration   // dbpurgeage, if there are Increments

	IgnoreNets  []netip.Prefix
	IgnoreNames []string

	Idle   bool        // it cannot be known whom fail2ban would ban, so nobody may be
	Drops  bool        // it has a firewall action
	Ports  []PortRange // none means all traffic
	MailTo []string

	ownLog *Matcher // for Follows
}

// A Loss is something that is not carried over, and that leaves a service unguarded.
type Loss struct {
	Key  string // the jail's key that it comes from
	Text string
}

var noes = []string{"", "false", "no", "off", "0"}

// Jails reads the enabled jails, in the order of their files.
func (r *Reader) Jails() ([]*Jail, error) {
	files, err := r.load(filepath.Join(r.dir, "jail"))
	if err != nil {
		return nil, err
	}
	memory, err := r.memory()
	if err != nil {
		return nil, err
	}
	var jails []*Jail
	for _, name := range files.names {
		j := &jailReader{Jail: &Jail{Name: name}, reader: r, memory: memory, scope: scope{
			settings: files, section: name, given: map[string]string{"fail2ban_version": "1.0", "fail2ban_confpath": r.dir},
		}}
		if name == defaults || name == "INCLUDES" {
			continue
		}
		enabled, _, _ := strings.Cut(strings.ToLower(j.get("enabled")), "#")
		if slices.Contains(noes, strings.TrimSpace(enabled)) && j.err == nil {
			continue
		}
		if j.err == nil && !j.flag("enabled") {
			j.fail("enabled", fmt.Errorf("%.40q is neither true nor false", j.get("enabled")))
		}
		j.read()
		jails = append(jails, j.Jail)
	}
	return jails, nil
}

// read goes on after a fault, since the bans that are running need the jail's ports.
func (j *jailReader) read() {
	for _, step := range []func(){j.readFilter, j.readLogs, j.readLimits, j.readIncrements, j.readIgnored} {
		if j.err == nil {
			step()
		}
	}
	j.Fault = j.err
	j.err, j.spent = nil, 0
	j.readActions()
	j.Fault = cmp.Or(j.Fault, j.err)
}

// memory returns how long fail2ban's database keeps a ban, which is 0 if it has none.
func (r *Reader) memory() (time.Duration, error) {
	files, err := r.load(filepath.Join(r.dir, "fail2ban"))
	if errors.Is(err, fs.ErrNotExist) {
		files = newSettings()
	} else if err != nil {
		return 0, err
	}
	j := jailReader{scope: scope{settings: files, section: "Definition"}}
	if strings.EqualFold(j.get("dbfile"), "none") {
		return 0, nil
	}
	memory := max(j.time("dbpurgeage", "1d"), time.Second)
	return memory, j.err
}

type jailReader struct {
	*Jail
	scope
	reader    *Reader
	memory    time.Duration
	closesAll bool
	unrun     []string // the actions that are neither a firewall's nor mail
}

func (j *jailReader) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(j.Notes, text) {
		j.Notes = append(j.Notes, text)
	}
}

// lose notes something that leaves a service unguarded.
func (j *jailReader) lose(key, format string, args ...any) {
	j.note(format, args...)
	if loss := (Loss{key, fmt.Sprintf(format, args...)}); !slices.Contains(j.Losses, loss) {
		j.Losses = append(j.Losses, loss)
	}
}

// idle notes why the jail may ban nobody.
func (j *jailReader) idle(key, format string, args ...any) {
	j.Idle = true
	j.lose(key, format, args...)
}

// flag takes whatever is not a yes for a no, as fail2ban does.
func (j *jailReader) flag(key string) bool {
	return slices.Contains([]string{"true", "yes", "on", "1"}, strings.ToLower(j.get(key)))
}

func (j *jailReader) time(key, usual string) time.Duration {
	d, err := parseTime(cmp.Or(j.get(key), usual))
	j.fail(key, err)
	return d
}

// readFilter lets the jail's own failregex and the like replace the filter's, which it can reach as known/KEY.
func (j *jailReader) readFilter() {
	j.LogType = File
	if strings.HasPrefix(j.get("backend"), "systemd") || j.fallsBackOnJournal() {
		j.LogType = Journal
	}
	c, err := parseCall(j.get("filter"))
	files := newSettings()
	if err == nil && c.name != "" {
		files, err = j.reader.load(inDir(filepath.Join(j.reader.dir, "filter.d"), c.name))
	}
	if err != nil {
		j.fail("filter", err)
		return
	}
	for _, key := range unusedOptions(files, c.options) {
		if key != "mode" { // The stock jail.conf hands one to every filter.
			j.note("filter: %s has no option %.40q", c.name, key)
		}
	}
	j.filter = filterScope(files, c.options, j.LogType)
	j.Filter, err = define(cmp.Or(c.name, j.Name), func(key string) string {
		if value, own := j.lookup(key); own {
			return value
		}
		return j.filter.expanded(key)
	})
	if errors.Is(err, errNoExpression) && !j.hasStrayExpression(files) {
		j.ByHand, err = true, nil
	}
	j.fail("filter", cmp.Or(j.filter.err, err))
}

// hasStrayExpression tells a failregex under a misspelt key or section from a jail that is meant to have none.
func (j *jailReader) hasStrayExpression(filter *settings) bool {
	sections := []map[string]string{j.sections[j.section]}
	if !j.has("failregex") { // The jail may have emptied the filter's.
		sections = slices.AppendSeq(sections, maps.Values(filter.sections))
	}
	for _, keys := range sections {
		for key, value := range keys {
			if key != "ignoreregex" && (strings.Contains(value, "<HOST>") || strings.Contains(value, "<ADDR>")) {
				return true
			}
		}
	}
	return false
}

// fallsBackOnJournal follows fail2ban 1.1.1. It asks the disk and not Files, since a log that comes or goes is no edit.
func (j *jailReader) fallsBackOnJournal() bool {
	match, _ := j.raw("journalmatch")
	if match == "" || !strings.HasPrefix(cmp.Or(j.get("backend"), "auto"), "auto") {
		return false
	}
	if j.has("systemd_if_nologs") && !j.flag("systemd_if_nologs") {
		return false
	}
	return !slices.ContainsFunc(j.logPaths(), func(pattern string) bool {
		paths, _ := filepath.Glob(pattern) // A bad pattern matches nothing.
		return len(paths) > 0
	})
}

func (j *jailReader) logPaths() (patterns []string) {
	for _, path := range splitLines(j.get("logpath")) {
		path = strings.TrimSuffix(strings.TrimSuffix(path, " tail"), " head")
		patterns = append(patterns, strings.ReplaceAll(strings.TrimSpace(path), "[!", "[^"))
	}
	return patterns
}

func (j *jailReader) readLogs() {
	if j.ByHand {
		return
	}
	j.Files = j.logPaths()
	isOwnLog := func(path string) bool { return filepath.Base(path) == "fail2ban.log" }
	j.Recidive = j.Filter.Name == "recidive" || slices.ContainsFunc(j.Files, isOwnLog)
	if j.LogType == Journal {
		j.Files = nil
		j.readJournalOptions()
	} else if len(j.Files) == 0 && !j.Recidive {
		j.fail("logpath", errors.New("name a log, or set backend = systemd"))
	}
	if zone := j.get("logtimezone"); zone != "" {
		j.Filter.Zone = parseZone(zone)
		if j.Filter.Zone == nil {
			j.note("logtimezone: %.20s is no offset, so times are taken to be local", zone)
		}
	}
	if encoding := strings.ToLower(j.get("logencoding")); !slices.Contains([]string{"", "auto", "utf-8", "utf8", "ascii"}, encoding) {
		j.note("logencoding: the log is read as UTF-8, or as UTF-16 if it has a byte order mark")
	}
	if slices.ContainsFunc(j.Filter.Fail, func(text string) bool { return strings.Contains(text, "<F-ID") }) {
		j.note("<F-ID>: only addresses are banned")
	}
	if !j.Filter.NoNames && !j.Recidive {
		j.note("usedns: a host name in the log is not resolved, and does not count")
	}
}

func (j *jailReader) readJournalOptions() {
	backend, err := parseCall(j.get("backend"))
	j.fail("backend", err)
	j.JournalDir = backend.options["journalpath"]
	if backend.options["journalfiles"]+backend.options["namespace"] != "" {
		j.idle("backend", "backend: journalfiles and namespace cannot be followed")
	}
}

func (j *jailReader) readLimits() {
	maxRetry := cmp.Or(j.get("maxretry"), "5")
	count, err := strconv.ParseInt(maxRetry, 10, 32)
	if err != nil {
		j.fail("maxretry", fmt.Errorf("%.40q is not a whole number", maxRetry))
	}
	j.MaxRetry, j.FindTime, j.BanTime = max(int(count), 1), j.time("findtime", "10m"), j.time("bantime", "10m")
	if j.FindTime <= 0 {
		j.fail("findtime", errors.New("the time must be above 0"))
	}
	if j.BanTime == 0 {
		j.idle("bantime", "bantime is 0")
	}
}

// Follows reports whether a recidive jail counts another's bans. It asks its filter about what fail2ban would log.
func (j *Jail) Follows(other *Jail) (bool, error) {
	if j.ownLog == nil {
		d := Definition{Name: j.Filter.Name, Prefix: j.Filter.Prefix, Fail: j.Filter.Fail, Ignore: j.Filter.Ignore, Dates: []string{"{NONE}"}, MaxLines: 1}
		var err error
		j.ownLog, err = d.NewMatcher()
		if err != nil {
			return false, err
		}
	}
	line := " fail2ban.actions        [1]: NOTICE  [" + other.Name + "] Ban 192.0.2.1"
	if j.LogType == Journal {
		line = "host fail2ban-server[1]:" + line
	}
	failure, _ := j.ownLog.Undated([]byte(line)) // A line that is skipped does not count.
	return failure.Addr.IsValid(), nil
}
