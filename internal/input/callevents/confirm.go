package callevents

import (
	"errors"
	"slices"
	"time"
)

// What Asterisk is asked of a channel.
const (
	varName      = "CHANNEL"
	varLink      = "CHANNEL(linkedid)"
	varDialled   = "DIALEDPEERNUMBER" // Dial sets it on the channel that it calls, and on the caller's once that is answered
	varPeer      = "DIALEDPEERNAME"   // only on the caller's
	varApp       = "CHANNEL(appname)"
	varForwarder = "FORWARDERNAME"
	varReferrer  = "BLINDTRANSFER"
)

// confirm replaces what an event says of a dial by Asterisk's own word, and reports whether there is such a dial. So
// no event that a caller has made up can get a call counted, or ended.
func (t *tracker) confirm(d *dial, wasSettled bool) (bool, error) {
	dest, caller := d.dest.id, d.caller.id
	questions := []question{
		{dest, varName}, {dest, varLink}, {dest, varDialled}, {dest, varPeer}, {dest, varApp},
		{caller, varName}, {caller, varLink}, {d.dest.link, varName},
	}
	if d.origin.passedOn {
		questions = append(questions, question{caller, varForwarder}, question{caller, varReferrer})
	}
	replies, err := t.line.get(questions...)
	if err != nil || !replies[0].success {
		return false, err
	}
	name, link, dialled, peer := replies[0].value, replies[1].value, replies[2].value, replies[3].value
	isBeingCalled := slices.Contains([]string{"AppDial", "AppDial2", "AppQueue"}, replies[4].value)
	callerName, callerLink, firstName := replies[5].value, replies[6].value, replies[7].value
	if link == "" && replies[1].success {
		return false, errors.New("cannot ask Asterisk about a call: load its module func_channel.so")
	}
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
	if callerLink != link {
		d.caller = channel{}
	}
	t.confirmOrigin(d, firstName, replies[8:])
	return true, nil
}

// confirmOrigin gives a call to whoever has passed it on, if Asterisk agrees, and else to whoever has begun it.
func (t *tracker) confirmOrigin(d *dial, firstName string, passers []reply) {
	for _, passer := range passers {
		if passer.value != "" {
			d.origin.endpoint = channel{name: passer.value}.endpoint()
			if told, _ := t.origins.get(d.dest.link); told.endpoint == d.origin.endpoint {
				return
			}
		}
	}
	switch {
	case len(passers) > 0 && passers[0].value+passers[1].value != "":
	case d.dest.id == d.dest.link, d.origin.outgoing:
		d.origin.endpoint = ""
	case d.origin.passedOn && d.caller.id != d.dest.link:
		d.origin.endpoint = "" // It may have gone through a further Local channel, which forgets who passed it on.
	default:
		d.origin.endpoint = channel{name: firstName}.endpoint()
	}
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
	for _, id := range ids {
		if announced[id] || t.Guard.IsUp(id) {
			continue
		}
		replies, err := t.line.get(question{id, varLink}, question{id, varDialled})
		if err != nil {
			return err
		}
		t.settle(id)
		d := dial{dest: channel{id: id, link: replies[0].value}}
		if replies[1].value == "" {
			continue
		}
		if d.origin, _ = t.origins.get(d.dest.link); d.origin.passedOn {
			d.origin = origin{outgoing: true}
		}
		isTrue, err := t.confirm(&d, true)
		if isTrue {
			err = t.begin(d, now, now)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
