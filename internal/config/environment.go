package config

import (
	"regexp"
	"slices"
	"strings"
	"sync"
)

const envPrefix = "AUTOBAN_"

// fromKubernetes matches the variables that every pod gets for a service whose name begins with autoban.
var fromKubernetes = regexp.MustCompile(`^\w*(_SERVICE_HOST=|_SERVICE_PORT|_PORT_\d+_(TCP|UDP)|_PORT=(tcp|udp)://)`)

// readEnvironment takes AUTOBAN_SECTION_KEY, AUTOBAN_SECTION_NAME_KEY, and AUTOBAN_KEY for [autoban].
func (f *File) readEnvironment(environ []string, findKeys func() map[string][]string) {
	keys := sync.OnceValue(findKeys)
	for _, variable := range slices.Sorted(slices.Values(environ)) {
		name, value, _ := strings.Cut(variable, "=")
		rest, ours := strings.CutPrefix(name, envPrefix)
		if !ours || value == "" || rest == "CONFIG" || strings.HasPrefix(rest, "TEST_") {
			continue
		}
		at := position{file: "$" + name}
		if header, key := f.locate(strings.ToLower(rest), keys()); key != "" {
			s := f.section(header, at)
			s.entries = append(s.entries, entry{at, key, value, true})
		} else if !fromKubernetes.MatchString(variable) {
			f.warn(at, "unknown variable: the nearest is %s", nearest(name, f.variables(keys())))
		}
	}
}

// locate splits a variable's name. Of two keys that it may end in, such as file and secret_file, the longer wins.
func (f *File) locate(name string, keys map[string][]string) (header, key string) {
	for _, k := range f.kinds {
		rest, ok := strings.CutPrefix(name, k.Name+"_")
		for _, known := range keys[k.Name] {
			known = strings.ReplaceAll(known, "-", "_")
			sectionName, isNamed := strings.CutSuffix(rest, "_"+known)
			switch {
			case len(known) <= len(key):
			case rest == known && (ok || k.Name == "autoban"):
				header, key = k.Name, known
			case ok && isNamed && k.Naming != Unnamed:
				header, key = k.Name+"."+sectionName, known
			}
		}
	}
	return header, key
}

func (f *File) variables(keys map[string][]string) (names []string) {
	for _, k := range f.kinds {
		prefix := envPrefix + k.Name + "_"
		if k.Naming == Named {
			prefix += "NAME_"
		}
		for _, key := range keys[k.Name] {
			names = append(names, strings.ToUpper(prefix+strings.ReplaceAll(key, "-", "_")))
		}
	}
	return names
}
