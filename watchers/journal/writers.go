package journal

import "autoban/internal/base/health"

// writers notices a selection whose failures never count, for who has written them.
type writers struct {
	part    *health.Part
	refused int // failures, since the last that counted
}

// tooManyRefused is more than someone writes who tries logger once or twice.
const tooManyRefused = 3

// note takes in what the filter has made of an entry.
func (w *writers) note(counted bool, skipped string) {
	switch {
	case counted:
		w.refused = 0
		w.part.Set(nil)
	case skipped == "unvouched":
		w.refused++
	}
	if w.refused == tooManyRefused {
		w.part.Set(health.Problem{
			What: "the failures that it selects do not count, since the journal does not show that the service wrote them",
			Cure: "If they come from a container, select it with field = CONTAINER_NAME=NAME. If from a user's service, follow its " +
				"log file, or select it with a pattern of your own. If not, a local user is forging them.",
		})
	}
}
