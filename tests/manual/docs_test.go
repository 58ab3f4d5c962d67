package manual_test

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
	sectionName = regexp.MustCompile("`\\[(\\w+)")
	codeWord    = regexp.MustCompile("`([^`]+)`")
	iniExample  = regexp.MustCompile("(?s)```ini\n(.*?)```")
)

// The page has a table of keys under each line that starts with "In " and names the sections that take them.
func TestTheManualHasEveryKeyAndNoOther(t *testing.T) {
	t.Parallel()
	documented := map[string][]string{}
	var sections []string
	for line := range strings.Lines(rig.FileText(t, "docs/configuration.md")) {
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

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	rig.LinksLeadSomewhere(t, ".")
}

func TestTheManualsExamplesAreValid(t *testing.T) {
	t.Parallel()
	secret := filepath.Join(t.TempDir(), "secret")
	rig.Check(t, os.WriteFile(secret, []byte("https://example.org/key"), 0o600))
	for _, page := range rig.ManualPages(t, ".") {
		for _, m := range iniExample.FindAllStringSubmatch(rig.FileText(t, page), -1) {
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
