package filter

// This file has the words with which libraries tell of a fault in the server. Everybody fails during one, so it counts for nobody.

// isPAMOutage reads the start of one of PAM's errors.
func isPAMOutage(cause []byte) bool {
	return startsAny(cause, "Authentication service cannot retrieve ", "Authentication information cannot be recovered",
		"Insufficient credentials to access authentication data", "System error", "Memory buffer error", "Critical error",
		"Error in service module", "Module is unknown", "Failed to load module", "Symbol not found")
}

// isSASLOutage reads the start of an error of Dovecot's or Cyrus's SASL.
func isSASLOutage(cause []byte) bool {
	return startsAny(cause, "Connection lost to authentication server", "Temporary authentication failure",
		"generic failure", "remote authentication server unavailable", "transient failure", "no memory available",
		"SASL library ", "version mismatch with plug-in", "error when parsing configuration file")
}
