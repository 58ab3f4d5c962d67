package ami

import "autoban/watchers"

// appendFacts takes only fields that are known to be harmless, since others hold challenges and digests.
func (m *message) appendFacts(b []byte) []byte {
	b = append(append(b, ", Service: "...), m.service...)
	b = append(append(b, ", EventTV: "...), m.when...)
	b = append(append(b, ", LocalAddress: "...), m.ends[0]...)
	return append(append(b, ", RemoteAddress: "...), m.ends[1]...)
}

// appendEvidence puts an event on one line. The client's own text comes last, so that it cannot pass for the rest.
func appendEvidence(b []byte, e *watchers.Event, facts []byte) []byte {
	b = append(append(b, "Event: "...), e.Reason...)
	b = append(b, facts...)
	return append(append(b, ", AccountID: "...), e.Account...)
}
