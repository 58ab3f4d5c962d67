package addrlist

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	maxDepth   = 32
	maxPending = 500_000
)

var errTooLarge = errors.New("the JSON is nested too deeply, or one of its records is too large")

// A jsonReader finds the entries of JSON documents, which it reads token by token.
// It holds them back until the outermost array's element has ended, since a later field may decide about them.
type jsonReader struct {
	in      *json.Decoder
	tokens  *tokenLimit
	pick    pick
	visit   func(Entry) error
	roles   map[string]role
	pending []candidate

	entries          int
	records, fields  int  // the objects outside any array that have an address of their own, and the entries that those gave
	several          bool // there is more than one document
	spamhaus, closed bool // a record of Spamhaus's was read, and the line that ends its lists
	asns             bool
}

type candidate struct {
	text    string
	met     uint32 // of the pick
	field   bool   // of an object, rather than a key or an array's element
	inArray bool   // that object is
}

// A position is where a value stands.
type position struct {
	key     string // the nearest one
	met     uint32 // by the keys above
	depth   int
	inArray bool // at any depth
}

func (o Reader) eachOfJSON(in io.Reader, visit func(Entry) error) error {
	p, err := parsePick(o.Pick)
	if err != nil {
		return err
	}
	j := jsonReader{tokens: &tokenLimit{r: in, limit: o.MaxLine}, pick: p, visit: visit, roles: map[string]role{}}
	j.in = json.NewDecoder(j.tokens)
	j.in.UseNumber()
	err = j.documents()
	var syntax *json.SyntaxError
	switch {
	case errors.As(err, &syntax):
		return fmt.Errorf("the JSON is not valid near byte %d", j.in.InputOffset()+1)
	case err != nil:
		return err
	case o.Whole && j.spamhaus && !j.closed:
		return errCutShort
	case j.records == 1 && j.fields == j.entries && !j.several && o.Pick == "":
		return errors.New("it is a single JSON object, such as an error message, not a list")
	case j.entries > 0:
		return nil
	case j.asns:
		return errors.New("it lists AS numbers, not addresses: autoban asban blocks those")
	case o.Pick != "":
		return fmt.Errorf("no address in the JSON matches the pick %q", o.Pick)
	}
	return errors.New("the JSON holds no address")
}

func (j *jsonReader) documents() error {
	for first := true; ; first = false {
		token, err := j.in.Token()
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		} else if _, err := j.value(token, position{}); err != nil {
			return err
		} else if err := j.flush(); err != nil {
			return err
		}
		j.several = !first
	}
}

// next returns a token from within a document.
func (j *jsonReader) next() (json.Token, error) {
	j.tokens.read = 0
	token, err := j.in.Token()
	if err == io.EOF {
		return nil, errCutShort
	}
	return token, err
}

// value reads the rest of the value that starts with a token. It returns the fields of the pick that the value meets.
func (j *jsonReader) value(token json.Token, at position) (met uint32, err error) {
	at.depth++
	switch {
	case at.depth > maxDepth || len(j.pending) > maxPending:
		return 0, errTooLarge
	case token == json.Delim('{'):
		return 0, j.object(at)
	case token == json.Delim('['):
		return j.array(at)
	case j.pick.all == 0 || at.key == "":
		return 0, nil
	}
	return j.pick.met(at.key, fmt.Sprint(token)), nil
}

// array takes strings that resemble addresses. After one of those, or in a document that is only an array, it takes them all.
func (j *jsonReader) array(at position) (met uint32, err error) {
	outermost, isList := !at.inArray, at.depth == 1
	at.inArray = true
	for {
		token, err := j.next()
		if err != nil || token == json.Delim(']') {
			return met, err
		}
		if text, ok := token.(string); ok && (isList || resemblesAddress(text)) {
			isList = true
			j.pending = append(j.pending, candidate{text: text, met: at.met})
		}
		bits, err := j.value(token, at)
		if err == nil && outermost {
			err = j.flush()
		}
		if err != nil {
			return 0, err
		}
		met |= bits
	}
}

// object takes a record's own address, and what lies deeper only if it has none. A key that is an address is an entry too.
func (j *jsonReader) object(at position) error {
	var own []candidate
	var met uint32
	start, before, best := len(j.pending), j.entries, maybeAddress
	for {
		token, err := j.next()
		if err != nil {
			return err
		} else if token == json.Delim('}') {
			break
		}
		key, _ := token.(string)
		token, err = j.next()
		if err != nil {
			return err
		}
		inner := position{key, at.met | j.pick.met("", key), at.depth, at.inArray}
		text, isText := token.(string)
		r := j.roleOf(key)
		switch {
		case at.depth == 1 && (key == "error" || key == "errors") && (text != "" || token == true):
			return errors.New("it is an error message, not a list")
		case len(own) > maxPending:
			return errTooLarge
		case resemblesAddress(key):
			j.pending = append(j.pending, candidate{text: key, met: at.met})
			r = note
		case isText && r >= best && (resemblesAddress(text) || r == address && at.inArray && text != ""):
			if r > best {
				own, best = nil, r
			}
			own = append(own, candidate{text, inner.met, true, at.inArray})
		}
		j.notice(key, text)
		bits, err := j.member(token, inner, r == note)
		if err != nil {
			return err
		}
		met |= bits
	}
	if len(own) > 0 && j.entries == before && (at.inArray || len(j.pending) == start) {
		j.pending = append(j.pending[:start], own...)
		if !at.inArray {
			j.records++
		}
	}
	for i := start; i < len(j.pending); i++ {
		j.pending[i].met |= met
	}
	return nil
}

// member reads an object's value, and forgets the addresses in it if it is a note.
func (j *jsonReader) member(token json.Token, at position, isNote bool) (met uint32, err error) {
	start := len(j.pending)
	at.inArray = at.inArray || isNote // That holds its addresses back.
	met, err = j.value(token, at)
	if isNote {
		j.pending = j.pending[:start]
	}
	return met, err
}

func (j *jsonReader) notice(key, text string) {
	j.asns = j.asns || key == "asn"
	j.spamhaus = j.spamhaus || key == "sblid"
	j.closed = j.closed || key == "type" && text == "metadata"
}

func (j *jsonReader) roleOf(key string) role {
	r, known := j.roles[key]
	if known {
		return r
	}
	r = roleOf(key)
	if slices.Contains([]string{"meta", "metadata", "error", "errors"}, key) {
		r = note
	}
	if len(j.roles) < 1000 && len(key) < 100 {
		j.roles[key] = r
	}
	return r
}

func (j *jsonReader) flush() error {
	for _, c := range j.pending {
		if c.met != j.pick.all {
			continue
		}
		j.entries++
		if c.field && !c.inArray {
			j.fields++
		}
		e := Entry{Number: j.entries, InJSON: true, Record: c.field}
		e.Nets, e.Err = ParseList(c.text)
		if e.Err == nil && len(e.Nets) == 0 {
			e.Err = notAnAddress(c.text)
		}
		if err := j.visit(e); err != nil {
			return err
		}
	}
	j.pending = j.pending[:0]
	return nil
}

// tokenLimit keeps the decoder from gathering an endless string. Its user resets read before each token.
type tokenLimit struct {
	r           io.Reader
	read, limit int
}

func (t *tokenLimit) Read(b []byte) (int, error) {
	if t.read > t.limit {
		return 0, fmt.Errorf("a value of the JSON is larger than %s", size(t.limit))
	}
	n, err := t.r.Read(b)
	t.read += n
	return n, err
}
