package ami

import "slices"

// securityEvents starts with the four that count by default.
var securityEvents = []string{
	"InvalidAccountID", "InvalidPassword", "ChallengeResponseFailed", "FailedACL",
	"SessionLimit", "MemoryLimit", "LoadAverageLimit", "RequestNotSupported", "RequestNotAllowed", "RequestBadFormat",
	"AuthMethodNotAllowed", "UnexpectedAddress", "InvalidTransport", "ChallengeSent", "SuccessfulAuth",
}

var defaultFailures = securityEvents[:4]

// Countable lists the events that can be chosen to count as failures.
func Countable() []string { return slices.Clone(securityEvents[:len(securityEvents)-1]) }

// securityEvent returns the name as a constant, or "" for any other event.
func securityEvent(name []byte) string {
	for _, known := range securityEvents {
		if string(name) == known {
			return known
		}
	}
	return ""
}
