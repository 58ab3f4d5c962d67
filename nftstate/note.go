package nftstate

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"autoban/internal/base/duration"
)

// A Note is the meaning of an element's comment, such as "10 ami InvalidPassword". Every part is optional.
type Note struct {
	Failures int
	Source   string        // the watcher that heard of the last failure, or who else added the element
	Reason   string        // the kind of that failure
	Since    time.Time     // for an element with no timeout to tell its age by, and the first of a login
	Sentence time.Duration // on parole, the last one
	Retries  int           // on watch, those that have yet to add up to a failure
	Recent   string        // on watch under fail2ban's rules, when the failures came; one word, which only the ladder reads
	Jailings int           // on parole under those rules, the sentences so far
	Strict   string        // in jail, the rule for strangers that has brought the sentence forward
	Doubted  time.Time     // of a login, until when it earns no trust
	Text     string        // a person's own words, which must pass CheckText
	Account  string        // of an excuse or a login; it is a client's text, so the comment holds it escaped, and cut if it is long
}

// The Source of elements that no watcher caused.
const (
	ByHand   = "manual"
	ByConfig = "config"
)

// maxWord keeps a whole note within the 128 bytes that nft allows a comment.
const maxWord = 40

func (n Note) String() string {
	words := make([]string, 0, 4)
	if n.Failures > 0 {
		words = append(words, strconv.Itoa(n.Failures))
	}
	if n.Source != "" {
		words = append(words, word(n.Source))
		if n.Reason != "" {
			words = append(words, word(n.Reason))
		}
	}
	if !n.Since.IsZero() {
		words = append(words, n.Since.UTC().Format(time.RFC3339))
	}
	if n.Sentence > 0 {
		words = append(words, "sentence="+duration.Format(n.Sentence))
	}
	if n.Retries > 0 {
		words = append(words, "retries="+strconv.Itoa(n.Retries))
	}
	if n.Jailings > 0 {
		words = append(words, "jailings="+strconv.Itoa(n.Jailings))
	}
	if n.Strict != "" {
		words = append(words, "strict="+word(n.Strict))
	}
	if !n.Doubted.IsZero() {
		words = append(words, "doubt="+strconv.FormatInt(n.Doubted.Unix(), 10))
	}
	// Without room for it the count starts anew, which jails nobody sooner.
	if recent := "recent=" + n.Recent; n.Recent != "" && len(strings.Join(words, " "))+1+len(recent) <= maxComment {
		words = append(words, recent)
	}
	if n.Account != "" {
		words = append(words, "account="+escape(n.Account))
	}
	comment := strings.Join(words, " ")
	for text := []rune(n.Text[:min(len(n.Text), maxComment)]); len(text) > 0; text = text[:len(text)-1] { // A long node's name leaves less room.
		if whole := comment + " " + textKey + escapeText(string(text)); len(whole) <= maxComment {
			return whole
		}
	}
	return comment
}

const (
	textKey = "note=" // It comes last, and its value may hold spaces.
	maxText = 90      // leaves room for the rest of a note by hand
)

// CheckText returns an error if a comment cannot hold a text whole.
func CheckText(text string) error {
	if size := len(escapeText(text)); size > maxText {
		return fmt.Errorf("the note takes %d bytes, and the kernel has room for %d", size, maxText)
	}
	return nil
}

// escapeText percent-encodes only what nft or a terminal would take for more than text.
func escapeText(text string) string {
	var escaped strings.Builder
	for i, r := range text {
		if unicode.IsPrint(r) && r != utf8.RuneError && !strings.ContainsRune(`"%\`, r) {
			escaped.WriteRune(r)
			continue
		}
		_, size := utf8.DecodeRuneInString(text[i:])
		for _, b := range []byte(text[i : i+size]) {
			fmt.Fprintf(&escaped, "%%%02X", b)
		}
	}
	return escaped.String()
}

// escape returns as much of a text as fits in two words, in bytes that mean nothing to nft.
func escape(text string) string {
	for text = text[:min(len(text), 2*maxWord)]; ; text = text[:len(text)-1] {
		if escaped := url.QueryEscape(text); len(escaped) <= 2*maxWord {
			return escaped
		}
	}
}

// Note reads the element's comment, which may also have been written by hand.
func (e Element) Note() (n Note) {
	comment, text, _ := strings.Cut(e.Comment, " "+textKey)
	for w := range strings.FieldsSeq(comment) {
		if key, value, named := strings.Cut(w, "="); named && n.set(key, value) {
			continue
		}
		if w[0] >= '0' && w[0] <= '9' {
			if count, err := strconv.ParseInt(w, 10, 32); err == nil && n == (Note{}) {
				n.Failures = int(count)
				continue
			}
			if since, err := time.Parse(time.RFC3339, w); err == nil {
				n.Since = since
				continue
			}
		}
		if n.Source == "" {
			n.Source = word(w)
		} else if n.Reason == "" {
			n.Reason = word(w)
		}
	}
	n.Text, _ = url.PathUnescape(text) // What is not escaped as String does it is no text.
	return n
}

// set reads a word of the form key=value, and reports whether it knows the key. A value that cannot be read is none.
func (n *Note) set(key, value string) (known bool) {
	switch key {
	case "retries":
		n.Retries, _ = strconv.Atoi(value)
	case "recent":
		n.Recent = value
	case "strict":
		n.Strict = word(value)
	case "doubt":
		if seconds, err := strconv.ParseInt(value, 10, 36); err == nil {
			n.Doubted = time.Unix(seconds, 0)
		}
	case "jailings":
		n.Jailings, _ = strconv.Atoi(value)
	case "account":
		n.Account, _ = url.QueryUnescape(value)
	case "sentence":
		n.Sentence, _ = duration.Parse(value)
	default:
		return key == "until"
	}
	return true
}

func word(text string) string {
	return strings.Map(func(r rune) rune {
		if notWordRune(r) {
			return '_'
		}
		return r
	}, text[:min(len(text), maxWord)])
}

// notWordRune is true of what cannot be part of an nft identifier.
func notWordRune(r rune) bool {
	letter := r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z'
	return !letter && (r < '0' || r > '9') && r != '_' && r != '-' && r != '.' && r != '/'
}
