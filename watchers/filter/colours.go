package filter

// For a built-in filter, colours are taken off only where the program writes them: around the parts of the prefix, and at the end.
// Those in a client's text must stay, or it could use them to hide a separator or the true length of a line.

const escape = 0x1b

var colourBytes = newClass(digits + ";")

// skipColours steps over the terminal's colour codes that b starts with.
func skipColours(b []byte) []byte {
	for starts(b, "\x1b[") {
		_, rest := colourBytes.span(b[2:])
		if !starts(rest, "m") {
			break
		}
		b = rest[1:]
	}
	return b
}

// colours takes off the codes that the text starts with, and then the one that switches them off at its end.
func (m *message) colours() {
	if len(m.text) > 0 && m.text[0] == escape {
		m.text = uncoloured(m.text)
	}
}

func uncoloured(text []byte) []byte {
	text, reset := before(skipColours(text), "\x1b[0m")
	if !reset {
		text, _ = before(text, "\x1b[m")
	}
	return text
}
