package template

import (
	"fmt"
	"strings"
)

// Names lists clients' names in quotes, as far as they fit well within MaxValue, and counts the rest.
func Names(names []string) string {
	const room, maxName = 180, 40
	var text string
	for i, name := range names {
		quoted := fmt.Sprintf("%.*q", maxName, name)
		if i > 0 && len(text)+len(quoted) > room {
			return fmt.Sprintf("%sand %d more", text, len(names)-i)
		}
		text += quoted + ", "
	}
	return strings.TrimSuffix(text, ", ")
}
