package fail2ban

import (
	"fmt"
	"strings"
)

// A call names a filter or an action, as in sshd[mode=aggressive, other="a,b"].
type call struct {
	name    string
	options map[string]string
}

const spaces = " \t\n"

// cutCall reads a call that ends at a space or at the end of its options.
func cutCall(text string) (c call, rest string, err error) {
	end := strings.IndexAny(text+" ", "["+spaces)
	c = call{name: text[:end], options: map[string]string{}}
	rest, err = c.cutOptions(text[end:])
	return c, rest, err
}

// parseCall reads a call that is all of the text, so that its name may be a path with spaces.
func parseCall(text string) (call, error) {
	end := strings.IndexByte(text+"[", '[')
	c := call{name: strings.TrimSpace(text[:end]), options: map[string]string{}}
	rest, err := c.cutOptions(text[end:])
	if err == nil && rest != "" {
		err = fmt.Errorf("%.20q follows the options of %s", rest, c.name)
	}
	return c, err
}

func (c *call) cutOptions(text string) (rest string, err error) {
	for open := false; ; {
		text = strings.TrimLeft(text, spaces)
		switch {
		case !open && !strings.HasPrefix(text, "["):
			return text, nil
		case !open, strings.HasPrefix(text, ","):
			open, text = true, text[1:]
		case strings.HasPrefix(text, "]"):
			open, text = false, text[1:]
		default:
			var ok bool
			text, ok = c.cutOption(text)
			if !ok {
				return "", fmt.Errorf(`the options of %s are not in the form [key=value, other="a,b"]`, c.name)
			}
		}
	}
}

func (c *call) cutOption(text string) (rest string, ok bool) {
	key, rest, _ := strings.Cut(text, "=")
	key, rest = strings.ToLower(strings.TrimSpace(key)), strings.TrimLeft(rest, " ")
	if key == "" || rest == "" || strings.ContainsAny(key, ",[]"+spaces) {
		return "", false
	}
	var value string
	if quote := rest[:1]; quote == `"` || quote == "'" {
		value, rest, ok = strings.Cut(rest[1:], quote)
	} else if end := strings.IndexAny(rest, ",]"); end >= 0 {
		value, rest, ok = rest[:end], rest[end:], true
	}
	c.options[key] = strings.TrimSpace(value)
	return rest, ok
}
