package history

import (
	"regexp"
	"slices"
	"strings"

	"autoban/watchers"
)

const redacted = "[removed]"

// secretKeys are how the names of secret values end, as in ExpectedResponse="..." or ?api_token=...
var secretKeys = []string{"response", "hash", "challenge", "nonce", "password", "passwd", "pass", "pwd", "secret", "token", "apikey", "api_key", "ha1"}

// secretTails are the names of values that may hold any sign, so that the rest of the line must go.
var secretTails = []string{"given password", "authorization", "cookie"}

var storedHash = regexp.MustCompile(`\$(?:[156y7]|2[abxy]?|apr1|argon2\w*)\$[^\s"']+|\{(?:S?SHA\d*|S?MD5|CRYPT|PLAIN)[\w.-]*\}[^\s"']+`)

// redact removes passwords and their digests from a line, which may have been cut in the middle of one.
func redact(line string) string {
	line = redactValues(redactHex(line))
	if strings.ContainsAny(line, "${") {
		line = storedHash.ReplaceAllLiteralString(line, redacted)
	}
	return line[:min(len(line), watchers.MaxEvidence)]
}

// redactHex removes what is as long as an MD5 sum, such as the two in IAX's notice.
func redactHex(line string) string {
	const md5Digits = 32
	cut := len(line) >= watchers.MaxEvidence
	for start, i := 0, 0; i <= len(line); i++ {
		if i < len(line) && (line[i]-'0' < 10 || line[i]|0x20-'a' < 6) {
			continue
		}
		if i-start >= md5Digits || cut && i == len(line) && i-start >= 4 {
			line, i = line[:start]+redacted+line[i:], start+len(redacted)
		}
		start = i + 1
	}
	return line
}

func redactValues(line string) string {
	for i := 0; i < len(line); i++ {
		if line[i] != '=' && line[i] != ':' {
			continue
		}
		key := strings.TrimRight(line[:i], `"\`)
		endsIn := func(end string) bool { return len(key) >= len(end) && strings.EqualFold(key[len(key)-len(end):], end) }
		switch {
		case key == "" || key[len(key)-1] < 'A' && !endsIn("ha1"): // Most colons are in times.
		case slices.ContainsFunc(secretTails, endsIn):
			return line[:i+1] + " " + redacted
		case slices.ContainsFunc(secretKeys, endsIn):
			start, end := valueAt(line, i+1)
			if end > start {
				line, i = line[:start]+redacted+line[end:], start+len(redacted)
			}
		}
	}
	return line
}

// valueAt finds the word, or the text in quotes, that comes next.
func valueAt(line string, from int) (start, end int) {
	start = len(line) - len(strings.TrimLeft(line[from:], ` \`))
	enders := ` &"`
	if start < len(line) && (line[start] == '"' || line[start] == '\'') {
		enders = line[start : start+1]
		start++
	}
	if size := strings.IndexAny(line[start:], enders); size >= 0 {
		return start, start + size
	}
	return start, len(line)
}
