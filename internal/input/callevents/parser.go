package callevents

import (
	"bytes"
	"slices"

	"autoban/internal/base/manager"
)

// A kind is one of the events that matter here.
type kind uint8

const (
	created kind = iota + 1
	dialled
	dialEnded
	transferred
	hungUp
)

// A channel is named by its ID wherever it matters, since a Local one's name holds the caller's text.
type channel struct {
	name, id string
	link     string // the ID of the channel with which its call began
	exten    string // where it is in the dialplan
}

// An event is what Asterisk says, or what a caller's text makes it seem to say.
type event struct {
	kind          kind
	channel, dest channel // for a transfer, who makes it and who is sent on
	dialString    string
	answered      bool
	forwarded     bool
	garbled       bool
}

// A reply answers an action.
type reply struct {
	id      string
	success bool
	keys    []string // of its lines
	value   string
}

// Every channel in an event has all these lines, each behind the same prefix.
var (
	prefixes    = [...]string{"Dest", "Transferer", "Transferee", ""} //nolint:misspell // Asterisk spells it so.
	channelKeys = [...]string{
		"Channel", "ChannelState", "ChannelStateDesc", "CallerIDNum", "CallerIDName", "ConnectedLineNum", "ConnectedLineName",
		"AccountCode", "Context", "Exten", "Priority", "Uniqueid", "Linkedid",
	}
)

const (
	allKeys = 1<<len(channelKeys) - 1
	// maxLine bounds what is kept of a line, maxValue of a value, and maxPerBlock the events or keys of a block.
	maxLine     = 4096
	maxValue    = 256
	maxPerBlock = 512
)

// A parser turns the stream that Asterisk sends into events and replies.
//
// Asterisk escapes nothing, so a caller's number can put any lines into an event, even the empty one that should end
// it. What a caller cannot do is remove lines. So an event is taken from its last lines, in whichever block they come,
// and is garbled unless that block is whole.
type parser struct {
	onEvent func(event)
	onReply func(reply)
	onID    func(id string) // hears each channel that is mentioned; may be nil

	rest []byte // of a line

	name   string // of the latest event
	latest event  // the values of the latest lines

	// These describe the block, which ends at an empty line.
	lines    int
	headed   bool
	keys     [len(prefixes)]uint16
	repeated bool
	events   []event
	reply    *reply
}

// Write takes the next bytes, and passes on all that is complete by then.
func (p *parser) Write(b []byte) (int, error) {
	for rest := b; len(rest) > 0; {
		line, more, ended := bytes.Cut(rest, []byte{'\n'})
		p.rest = append(p.rest, line[:min(len(line), maxLine-len(p.rest))]...)
		if ended {
			p.readLine(bytes.TrimSuffix(p.rest, []byte{'\r'}))
			p.rest = p.rest[:0]
		}
		rest = more
	}
	return len(b), nil
}

func (p *parser) readLine(line []byte) {
	if len(line) == 0 {
		p.endBlock()
		return
	}
	if p.lines == 0 && bytes.HasPrefix(line, []byte(manager.Banner)) {
		return
	}
	p.lines++
	key, value, _ := bytes.Cut(line, []byte{':'})
	value = bytes.TrimPrefix(value, []byte{' '})
	value = value[:min(len(value), maxValue)]
	switch {
	case p.lines == 1 && string(key) == "Response":
		p.reply = &reply{success: string(value) == "Success"}
	case p.lines == 2 && p.reply != nil && string(key) != "ActionID":
		p.reply = nil // A caller's text must not be able to hide the rest of a block.
		p.readEventLine(key, value)
	case p.reply != nil:
		p.reply.readLine(string(key), string(value))
		p.readEventLine(key, value)
	default:
		p.readEventLine(key, value)
	}
}

func (r *reply) readLine(key, value string) {
	if len(r.keys) >= maxPerBlock || slices.Contains(r.keys, key) {
		return
	}
	r.keys = append(r.keys, key)
	switch key {
	case "ActionID":
		r.id = value
	case "Value":
		r.value = value
	}
}

func (p *parser) readEventLine(key, value []byte) {
	if len(p.events) > 0 && p.events[0].kind == dialled { // The dial string is the last line, so this is the rest of it.
		p.repeated = true
	}
	switch string(key) {
	case "Event":
		p.name, p.headed = string(value), p.lines == 1
		p.latest = event{}
	case "DialString":
		p.latest.dialString = string(value)
		p.found(dialled)
	case "Forward":
		p.latest.forwarded = true
	case "DialStatus":
		p.latest.answered = string(value) == "ANSWER"
		if p.name != "DialState" {
			p.found(dialEnded)
		}
	case "IsExternal":
		if p.name == "BlindTransfer" {
			p.found(transferred)
		}
	case "Cause-txt":
		p.found(hungUp)
	default:
		p.readChannelLine(key, value)
	}
}

func (p *parser) readChannelLine(key, value []byte) {
	prefix := slices.IndexFunc(prefixes[:], func(prefix string) bool { return bytes.HasPrefix(key, []byte(prefix)) })
	key = key[len(prefixes[prefix]):]
	i := slices.IndexFunc(channelKeys[:], func(known string) bool { return known == string(key) })
	if i < 0 || p.name == "BlindTransfer" && prefixes[prefix] == "" { // That event has a Context of its own.
		return
	}
	p.repeated = p.repeated || p.keys[prefix]&(1<<i) != 0
	p.keys[prefix] |= 1 << i

	c := &p.latest.channel
	if prefixes[prefix] == "Dest" || prefixes[prefix] == "Transferee" {
		c = &p.latest.dest
	}
	switch string(key) {
	case "Channel":
		if c.name == "" { // The true name comes before any text of the caller's, and the true IDs after it.
			c.name = string(value)
		}
	case "Exten":
		c.exten = string(value)
	case "Uniqueid":
		c.id = string(value)
		if p.onID != nil {
			p.onID(c.id)
		}
	case "Linkedid":
		c.link = string(value)
		if p.name == "Newchannel" {
			p.found(created)
		}
	}
}

func (p *parser) found(k kind) {
	p.latest.kind = k
	p.events = append(p.events, p.latest)
	if len(p.events) == maxPerBlock {
		p.passOn(false)
	}
}

func (p *parser) endBlock() {
	if p.reply != nil {
		p.onReply(*p.reply)
	}
	p.passOn(p.isWhole())
	p.lines, p.headed, p.repeated, p.reply = 0, false, false, nil
	clear(p.keys[:])
}

func (p *parser) isWhole() bool {
	isPart := func(keys uint16) bool { return keys != 0 && keys != allKeys }
	return p.headed && !p.repeated && len(p.events) == 1 && slices.Contains(p.keys[:], allKeys) && !slices.ContainsFunc(p.keys[:], isPart)
}

func (p *parser) passOn(whole bool) {
	for _, e := range p.events {
		e.garbled = !whole
		p.onEvent(e)
	}
	p.events = p.events[:0]
}
