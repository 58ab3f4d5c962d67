package rig

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	headingLine = regexp.MustCompile(`(?m)^#+ (.*)`)
	linkTarget  = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
)

// ManualPages returns the paths of the README and the pages in docs.
func ManualPages(t *testing.T, top string) []string {
	paths, err := filepath.Glob(top + "/docs/*.md")
	Check(t, err)
	return append(paths, top+"/README.md")
}

// LinksLeadSomewhere asserts that the manual's relative links name files and headings that exist.
func LinksLeadSomewhere(t *testing.T, top string, except ...string) {
	for _, page := range ManualPages(t, top) {
		for _, m := range linkTarget.FindAllStringSubmatch(FileText(t, page), -1) {
			if slices.Contains(except, m[1]) {
				continue
			}
			target := filepath.Join(filepath.Dir(page), m[1])
			if m[1] == "" {
				target = page
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if m[2] != "" && !slices.Contains(anchors(FileText(t, target)), m[2]) {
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
