package fail2ban

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// The sections of one file, in the order of their first headers.
type sections []section

type section struct {
	name string
	keys map[string]string // in lower case
}

func (f sections) index(name string) int {
	return slices.IndexFunc(f, func(s section) bool { return s.name == name })
}

func (f sections) value(name, key string) string {
	if i := f.index(name); i >= 0 {
		return f[i].keys[key]
	}
	return ""
}

// parseINI reads the dialect of Python's configparser. Its result is never nil without an error.
func parseINI(path, text string) (sections, error) {
	file := sections{}
	var (
		keys   map[string]string
		key    string // whose value a deeper line goes on with
		value  strings.Builder
		indent int
	)
	for i, line := range strings.Split(text, "\n") {
		content := strings.TrimSpace(cutComment(line))
		if content == "" || content[0] == '#' {
			continue
		}
		depth := strings.IndexFunc(line, func(r rune) bool { return !unicode.IsSpace(r) })
		if key != "" && depth > indent {
			value.WriteString("\n" + content)
			keys[key] = value.String()
			continue
		}
		key, indent = "", depth
		if end := strings.LastIndexByte(content, ']'); content[0] == '[' && end > 1 {
			name := content[1:end]
			if file.index(name) < 0 {
				file = append(file, section{name, map[string]string{}})
			}
			keys = file[file.index(name)].keys
			continue
		}
		sign := strings.IndexAny(content, "=:")
		switch {
		case keys == nil:
			return nil, fmt.Errorf("%s:%d: %.40q comes before the first [section]", path, i+1, content)
		case sign < 1:
			return nil, fmt.Errorf("%s:%d: %.40q is not key = value: indent it if it goes on from the line above", path, i+1, content)
		}
		key = strings.ToLower(strings.TrimSpace(content[:sign]))
		value.Reset()
		value.WriteString(strings.TrimSpace(content[sign+1:]))
		keys[key] = value.String()
	}
	return file, nil
}

// cutComment ends a line at a semicolon that starts a word.
func cutComment(line string) string {
	for i := range len(line) {
		if line[i] == ';' && (i == 0 || line[i-1] == ' ' || line[i-1] == '\t') {
			return line[:i]
		}
	}
	return line
}
