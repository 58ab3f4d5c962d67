package bookmark

import "autoban/watchers"

// WantsEvidence reports whether the sink has a use for an event's line.
func (r *Reporter) WantsEvidence() bool { return watchers.WantsEvidence(r.sink) }
