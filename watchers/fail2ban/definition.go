package fail2ban

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/kballard/go-shellquote"
)

// A Definition is a filter with its includes, options and keys filled in. It must not change once it has a Matcher.
type Definition struct {
	Name         string
	Prefix       string   // prefregex
	Fail, Ignore []string // failregex and ignoreregex
	Dates        []string // datepattern
	MaxLines     int
	NoNames      bool           // usedns = no, so that <HOST> fits only an address
	Zone         *time.Location // of times that name none; nil for this host's
	Journal      [][]string     // journalmatch: alternatives, each of FIELD=value terms
	Unused       []string       // the options that were given, but that the filter does not have

	once     sync.Once
	compiled *program
	fault    error
}

// A LogType says what a filter is to read.
type LogType string

// The log types.
const (
	File    LogType = "file"
	Journal LogType = "journal"
)

// Filter reads the filter NAME or PATH, which may be followed by [options]. A relative path starts at dir.
func (r *Reader) Filter(text, dir string, logType LogType) (*Definition, error) {
	c, err := parseCall(text)
	if err != nil {
		return nil, err
	}
	var files *settings
	switch suffix := filepath.Ext(c.name); {
	case c.name == "":
		return nil, errors.New("name a filter, as in fail2ban:sshd, or give its path")
	case strings.Contains(c.name, "/"), suffix == ".conf", suffix == ".local":
		files, err = r.merge([]string{inDir(dir, c.name)}, filepath.Join(r.dir, "filter.d"))
	default:
		files, err = r.load(filepath.Join(r.dir, "filter.d", c.name))
	}
	if err != nil {
		return nil, err
	}
	s := filterScope(files, c.options, logType)
	d, err := define(c.name, s.expanded)
	if err := cmp.Or(s.err, err); err != nil {
		return nil, fmt.Errorf("filter %s: %w", c.name, err)
	}
	d.Unused = unusedOptions(files, c.options)
	return d, nil
}

// ownKeys mean something to every filter.
var ownKeys = []string{"prefregex", "failregex", "ignoreregex", "datepattern", "maxlines", "journalmatch", "usedns", "logtype"}

// unusedOptions returns those that no file sets, and that no value refers to.
func unusedOptions(files *settings, options map[string]string) []string {
	known := slices.Clone(ownKeys)
	values := slices.Collect(maps.Values(options))
	for _, keys := range files.sections {
		known, values = slices.AppendSeq(known, maps.Keys(keys)), slices.AppendSeq(values, maps.Values(keys))
	}
	text := strings.ToLower(strings.Join(values, "\n"))
	return slices.DeleteFunc(slices.Sorted(maps.Keys(options)), func(key string) bool {
		return slices.Contains(known, key) || strings.Contains(text, "<"+key+">") || strings.Contains(text, "%("+key+")s")
	})
}

// filterScope puts the options above [Init], and that above [Definition].
func filterScope(files *settings, options map[string]string, logType LogType) *scope {
	given := map[string]string{}
	for key, value := range files.sections["Init"] {
		former, _ := first(key, files.former["Init"], files.sections[defaults])
		value = strings.ReplaceAll(value, "%(known/"+key+")s", former)
		given[key], given["known/"+key] = value, value
	}
	if _, own := files.sections["Definition"]["logtype"]; !own {
		given["logtype"] = string(logType)
	}
	maps.Copy(given, options)
	return &scope{settings: files, section: "Definition", given: given}
}

// maxWindow bounds maxlines, since each line is searched again for as long as it is in the window.
const maxWindow = 1000

var errNoExpression = errors.New("it has no failregex under [Definition]")

func define(name string, get func(key string) string) (*Definition, error) {
	d := &Definition{
		Name: name, Prefix: strings.TrimSpace(get("prefregex")), NoNames: slices.Contains([]string{"no", "false"}, strings.ToLower(get("usedns"))),
		Fail: splitLines(get("failregex")), Ignore: splitLines(get("ignoreregex")), Dates: splitLines(get("datepattern")),
	}
	if len(d.Fail) == 0 {
		return d, errNoExpression
	}
	for _, text := range slices.Concat(d.Fail, d.Ignore, []string{d.Prefix}) {
		if tag := strayTag(text); tag != "" {
			return nil, fmt.Errorf("%s is not set: check the options, such as mode", tag)
		}
	}
	var err error
	maxLines := cmp.Or(get("maxlines"), "1")
	d.MaxLines, err = strconv.Atoi(maxLines)
	if err != nil || d.MaxLines < 1 || d.MaxLines > maxWindow {
		return nil, fmt.Errorf("maxlines: %q is not a whole number from 1 to %d", maxLines, maxWindow)
	}
	d.Journal, err = parseJournalMatch(get("journalmatch"))
	return d, err
}

// strayTag finds the tag that a misspelt mode leaves behind, which would quietly match nothing.
func strayTag(text string) string {
	for _, tag := range tagPattern.FindAllString(text, -1) {
		if strings.HasPrefix(tag, "<md") && strings.Contains(tag, "-") {
			return tag
		}
	}
	return ""
}

// parseJournalMatch starts a new alternative at each line and each plus sign.
func parseJournalMatch(text string) (alternatives [][]string, err error) {
	words, err := shellquote.Split(strings.ReplaceAll(text, "\n", " + ") + " +")
	if err != nil {
		return nil, fmt.Errorf("journalmatch: %w", err)
	}
	var terms []string
	for _, word := range words {
		if word != "+" {
			terms = append(terms, word)
		} else if terms != nil {
			alternatives, terms = append(alternatives, terms), nil
		}
	}
	return alternatives, nil
}
