package fail2ban

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/hostname"
)

// A Jail is an enabled jail, as far as it can be carried over.
type Jail struct {
	Name  string
	Notes []string // on all that is not carried over

	Fault error // why the rest could not be read

	Filter     *Definition
	LogType    LogType
	Files      []string // globs
	JournalDir string   // empty for this host's journal
	// Recidive is true of a jail that reads fail2ban's own log. See Follows.
	Recidive bool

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
		if name == defaults || name == "INCLUDES" || slices.Contains(noes, strings.ToLower(j.get("enabled"))) && j.err == nil {
			continue
		}
		if j.err == nil && !j.flag("enabled") {
			j.fail("enabled", fmt.Errorf("%.40q is neither true nor false", j.get("enabled")))
		}
		for _, read := range []func(){j.readFilter, j.readLogs, j.readLimits, j.readIncrements, j.readIgnored, j.readActions} {
			if j.err == nil {
				read()
			}
		}
		j.Fault, jails = j.err, append(jails, j.Jail)
	}
	return jails, nil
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
}

func (j *jailReader) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(j.Notes, text) {
		j.Notes = append(j.Notes, text)
	}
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
	if strings.HasPrefix(j.get("backend"), "systemd") {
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
	j.fail("filter", cmp.Or(j.filter.err, err))
}

func (j *jailReader) readLogs() {
	for _, path := range splitLines(j.get("logpath")) {
		path = strings.TrimSuffix(strings.TrimSuffix(path, " tail"), " head")
		j.Files = append(j.Files, strings.ReplaceAll(strings.TrimSpace(path), "[!", "[^"))
		j.Recidive = j.Recidive || filepath.Base(path) == "fail2ban.log"
	}
	j.Recidive = j.Recidive || j.Filter.Name == "recidive"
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
		j.Idle = true
		j.note("backend: journalfiles and namespace cannot be followed, so it bans nobody")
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
		j.Idle = true
		j.note("bantime is 0, so it bans nobody")
	}
}

func (j *jailReader) readIgnored() {
	for _, word := range splitWords(j.get("ignoreip")) {
		nets, err := addrlist.Parse(word)
		switch {
		case err == nil:
			j.IgnoreNets = append(j.IgnoreNets, nets...)
		case hostname.Valid(word):
			j.IgnoreNames = append(j.IgnoreNames, word)
		case strings.HasPrefix(word, "#"):
			j.note("ignoreip: # starts no comment here, so the words after it are read as addresses and host names: write ; instead")
		case strings.HasPrefix(word, "file:"):
			j.Idle = true
			j.note("ignoreip: %.80s is not read, so it bans nobody", word)
		default:
			j.note("ignoreip: %.80q is no address, network or host name, and spares nobody", word)
		}
	}
	if j.get("ignorecommand") != "" {
		j.Idle = true
		j.note("ignorecommand is not run, so it bans nobody")
	}
	if j.get("ignoreself") != "" && !j.flag("ignoreself") {
		j.note("ignoreself: this host is never banned")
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
