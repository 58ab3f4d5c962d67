package tests

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"autoban/internal/modules"
	"autoban/tests/rig"
)

var (
	headingLine = regexp.MustCompile(`(?m)^#+ (.*)`)
	sectionName = regexp.MustCompile("`\\[(\\w+)")
	codeWord    = regexp.MustCompile("`([^`]+)`")
	link        = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	iniExample  = regexp.MustCompile("(?s)```ini\n(.*?)```")
)

// The page has a table of keys under each line that starts with "In " and names the sections that take them.
func TestTheManualHasEveryKeyAndNoOther(t *testing.T) {
	t.Parallel()
	documented := map[string][]string{}
	var sections []string
	for line := range strings.Lines(fileText(t, "../docs/configuration.md")) {
		if first, _, _ := strings.Cut(line, ":"); strings.HasPrefix(line, "In `[") {
			sections = nil
			for _, m := range sectionName.FindAllStringSubmatch(first, -1) {
				sections = append(sections, m[1])
			}
		} else if strings.HasPrefix(line, "| `") {
			for _, m := range codeWord.FindAllStringSubmatch(strings.Split(line, "|")[1], -1) {
				for _, section := range sections {
					documented[section] = append(documented[section], m[1])
				}
			}
		}
	}
	for section, keys := range modules.Keys() {
		slices.Sort(keys)
		if slices.Sort(documented[section]); !slices.Equal(documented[section], keys) {
			t.Errorf("[%s] has the keys\n%v\nand the manual\n%v", section, keys, documented[section])
		}
	}
}

func pages(t *testing.T, top string) []string {
	paths, err := filepath.Glob(top + "/docs/*.md")
	rig.Check(t, err)
	return append(paths, top+"/README.md")
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	linksLeadSomewhere(t, "..")
}

func linksLeadSomewhere(t *testing.T, top string, except ...string) {
	for _, page := range pages(t, top) {
		for _, m := range link.FindAllStringSubmatch(fileText(t, page), -1) {
			if slices.Contains(except, m[1]) {
				continue
			}
			target := filepath.Join(filepath.Dir(page), m[1])
			if m[1] == "" {
				target = page
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if m[2] != "" && !slices.Contains(anchors(fileText(t, target)), m[2]) {
				t.Errorf("%s: %s has no heading %s", page, target, m[2])
			}
		}
	}
}

func anchors(page string) (names []string) {
	for _, m := range headingLine.FindAllStringSubmatch(page, -1) {
		names = append(names, strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return names
}

func TestTheManualsExamplesAreValid(t *testing.T) {
	t.Parallel()
	secret := filepath.Join(t.TempDir(), "secret")
	rig.Check(t, os.WriteFile(secret, []byte("https://example.org/key"), 0o600))
	for _, page := range pages(t, "..") {
		for _, m := range iniExample.FindAllStringSubmatch(fileText(t, page), -1) {
			if strings.Contains(m[1], "read = security") || strings.Contains(m[1], "[Service]") || strings.Contains(m[1], "[blocklistd]") {
				continue // Another program's file, or one that names it.
			}
			example := regexp.MustCompile(`_file = \S+`).ReplaceAllString(m[1], "_file = "+secret)
			if c, err := modules.Parse("example", example, nil); err != nil || len(c.Warnings) > 0 {
				t.Errorf("%s: %v %v", page, err, c.Warnings)
			}
		}
	}
}
