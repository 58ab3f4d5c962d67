package callevents

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/internal/core/calls"
)

// What Asterisk is asked of a channel.
const (
	varName      = "CHANNEL"
	varLink      = "CHANNEL(linkedid)"
	varDialled   = "DIALEDPEERNUMBER" // Dial sets it on the channel that it calls, and on the caller's once that is answered
	varPeer      = "DIALEDPEERNAME"   // only on the caller's
	varApp       = "CHANNEL(appname)"
	varArguments = "CHANNEL(appdata)"
	varForwarder = "FORWARDERNAME"
	varReferrer  = "BLINDTRANSFER"
	varExten     = "EXTEN"
	varDNID      = "CALLERID(dnid)"
	varClock     = "EPOCH"
)

// confirm replaces what an event says of a dial by Asterisk's own word, and reports whether there is such a dial. So
// no event that a caller has made up can get a call counted, or ended.
func (t *tracker) confirm(d *dial, wasSettled bool) (bool, error) {
	dest, caller := d.dest.id, d.caller.id
	questions := []question{
		{dest, varName}, {dest, varLink}, {dest, varDialled}, {dest, varPeer}, {dest, varApp},
		{caller, varName}, {caller, varLink}, {d.dest.link, varName}, {d.dest.link, varExten}, {d.dest.link, varDNID},
		{caller, varArguments},
	}
	replies, err := t.line.get(questions...)
	if err != nil || !replies[0].success {
		return false, err
	}
	name, link, dialled, peer := replies[0].value, replies[1].value, replies[2].value, replies[3].value
	isBeingCalled := slices.Contains([]string{"AppDial", "AppDial2", "AppQueue"}, replies[4].value)
	callerName, callerLink, firstName := replies[5].value, replies[6].value, replies[7].value
	if link != d.dest.link || peer != "" || dialled == "" && (wasSettled || !isBeingCalled) {
		return false, nil
	}
	if d.dest.name = name; d.dest.isLocal() {
		return false, nil
	}
	if dialled != "" { // A queue and an Originate set none.
		d.dialString = dialled
		t.standings.put(dest, confirmed)
	}
	d.caller.name = callerName
	targets, _, _ := strings.Cut(replies[10].value, ",")
	d.ringsOthers = strings.Contains(targets, "&")
	if callerLink != link {
		d.caller = channel{}
	}
	d.origin.outgoing = d.origin.outgoing && replies[9].value == "" // Only a channel that came in has dialled a number.
	d.confirmOrigin(channel{name: firstName, exten: replies[8].value})
	return true, nil
}

// confirmOrigin gives a call to whoever has passed it on, if Asterisk agrees, and else to whoever has begun it.
func (d *dial) confirmOrigin(first channel) {
	number, _ := numberIn(d.dialString, d.dest.endpoint())
	isDirect := d.caller.id == d.dest.link || leadsTo(first.exten, number)
	switch {
	case d.origin.passer != "":
		d.origin.endpoint = d.origin.passer
	case d.dest.id == d.dest.link, d.origin.outgoing, d.origin.passedOn && !isDirect:
		d.origin.endpoint = ""
	default:
		d.origin.endpoint = first.endpoint()
	}
}

// confirmPasser asks some channels of a call who has passed it on. Only the first ones after that know: a further Local
// channel forgets it.
func (t *tracker) confirmPasser(from *origin, link string, ids ...string) error {
	var questions []question
	for _, id := range ids {
		questions = append(questions, question{id, varLink}, question{id, varForwarder}, question{id, varReferrer})
	}
	replies, err := t.line.get(questions...)
	for answers := range slices.Chunk(replies, 3) {
		for _, name := range answers[1:] {
			passer := channel{name: name.value}.endpoint()
			if answers[0].value == link && passer != "" && (from.passer == "" || passer == from.endpoint) {
				from.passer = passer
				t.origins.put(link, *from)
			}
		}
	}
	return err
}

// audit ends the count of those of some calls that Asterisk no longer has.
func (t *tracker) audit(ids []string, now time.Time) error {
	var questions []question
	for _, id := range ids {
		questions = append(questions, question{id, varName})
	}
	replies, err := t.line.get(questions...)
	for i, r := range replies {
		if !r.success {
			t.Guard.End(ids[i], now)
		}
	}
	return err
}

// adopt counts the calls that have begun while nobody listened. Asterisk replays no event.
func (t *tracker) adopt(now time.Time) error {
	ids, err := t.line.channels()
	if err != nil {
		return err
	}
	announced := map[string]bool{}
	for _, e := range t.line.events {
		announced[e.channel.id] = announced[e.channel.id] || e.kind == created
		announced[e.dest.id] = announced[e.dest.id] || e.kind == dialled
	}
	var unseen []dial
	for _, id := range ids {
		if announced[id] || t.Guard.IsUp(id) {
			continue
		}
		d, err := t.recall(id)
		if err != nil {
			return err
		}
		if d.dialString != "" {
			unseen = append(unseen, d)
		}
	}
	for _, d := range unseen {
		if err := t.adoptOne(d, now); err != nil {
			return err
		}
	}
	return nil
}

// recall asks a channel what its events would have told.
func (t *tracker) recall(id string) (dial, error) {
	replies, err := t.line.get(question{id, varLink}, question{id, varDialled})
	if err != nil {
		return dial{}, err
	}
	t.settle(id)
	link := replies[0].value
	from, _ := t.origins.get(link)
	return dial{dest: channel{id: id, link: link}, dialString: replies[1].value}, t.confirmPasser(&from, link, id)
}

func (t *tracker) adoptOne(d dial, now time.Time) error {
	d.origin, _ = t.origins.get(d.dest.link)
	if isTrue, err := t.confirm(&d, true); !isTrue || !t.classify(d).Costly {
		return err
	}
	replies, err := t.line.get(question{d.dest.id, varClock}, question{d.dest.link, varDNID})
	if err != nil {
		return err
	}
	d.origin.exten = replies[1].value
	if t.beganUnderHold(d.dest.id, replies[0].value, now) {
		return t.begin(d, now, time.Time{}) // It is ended as a new one is.
	}
	return t.begin(d, now, now)
}

// beganUnderHold reports whether a channel is surely younger than a hold on the whole PBX. Its ID has the second in
// which it was made, by Asterisk's clock, as in pbx-1700000000.12.
func (t *tracker) beganUnderHold(id, clock string, now time.Time) bool {
	second, _, _ := strings.Cut(id[strings.LastIndexByte(id, '-')+1:], ".")
	made, errMade := strconv.ParseInt(second, 10, 64)
	current, errCurrent := strconv.ParseInt(clock, 10, 64)
	if errMade != nil || errCurrent != nil || made > current {
		return false
	}
	earliest := time.Unix(now.Unix()-(current-made+1), int64(now.Nanosecond()))
	return slices.ContainsFunc(t.Guard.Holds.All(), func(h calls.Hold) bool { return h.PBX && h.Since.Before(earliest) })
}
