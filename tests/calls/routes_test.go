package calls_test

import (
	"os"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// A route is one way in which a call reaches the satellite.
type route struct {
	name, whose string
	dial        func(o *office, thief, colleague *asterisk.Agent)
}

var routes = []route{
	{"direct", "121", func(_ *office, thief, _ *asterisk.Agent) { thief.Call(satellite) }},
	{"Local", "121", func(_ *office, thief, _ *asterisk.Agent) { thief.Call("8" + satellite) }},
	{"never registered", "123", func(o *office, _, _ *asterisk.Agent) { o.agent(thiefAddr, "123").Call("9" + satellite) }},
	{"302 of a colleague's call", "121", func(_ *office, thief, colleague *asterisk.Agent) {
		thief.Answers(asterisk.Answer{Status: 302, Forward: satellite})
		colleague.Call("121")
	}},
	{"302 through Local", "121", func(_ *office, thief, colleague *asterisk.Agent) {
		thief.Answers(asterisk.Answer{Status: 302, Forward: "8" + satellite})
		colleague.Call("121")
	}},
	{"REFER", "121", func(o *office, thief, _ *asterisk.Agent) { o.bridged(o.up(thief.Call("122"))).Transfer(satellite) }},
	{"REFER of a colleague's call through Local", "121", func(o *office, thief, colleague *asterisk.Agent) {
		before := len(thief.Got())
		o.up(colleague.Call("121"))
		o.bridged(o.nth(thief, before)).Transfer("8" + satellite)
	}},
	{"queue", "121", func(_ *office, thief, _ *asterisk.Agent) { thief.Call("700") }},
	{"forward in the dialplan", wholePBX, func(o *office, _, _ *asterisk.Agent) { o.inbound.Call("500") }},
	{"Originate", wholePBX, func(o *office, _, _ *asterisk.Agent) {
		o.pbx.CLI("channel originate Local/" + satellite + "@phones application Echo")
	}},
	{"Originate from a phone", wholePBX, func(o *office, _, _ *asterisk.Agent) {
		o.pbx.CLI("channel originate " + strings.ToUpper(string(o.driver)) + "/122 extension " + satellite + "@phones")
	}},
	{"call file", wholePBX, func(o *office, _, _ *asterisk.Agent) {
		channel := strings.ToUpper(string(o.driver)) + "/" + satellite + "@trunk"
		rig.Check(o.T, os.WriteFile(o.pbx.LogFile("call"), []byte("Channel: "+channel+"\nApplication: Echo\n"), 0o644))
		rig.Check(o.T, os.Rename(o.pbx.LogFile("call"), o.pbx.LogFile("outgoing/call")))
	}},
}

// eachRoute has a new daemon, for which the first costly call is too many, meet each route. It passes on the carrier's leg.
func eachRoute(t *testing.T, o *office, action string, check func(route, *asterisk.Leg)) {
	for _, r := range routes {
		t.Run(r.name, func(t *testing.T) {
			o.T = t
			o.guard(action + "maxcalls = 1\nmaxcalls_pbx = 1\n")
			defer func() {
				o.daemon.Stop()
				o.hangUpAll()
				o.Autoban("unban", "--pbx")
				o.Autoban("unban", "--account", r.whose)
			}()
			before := len(o.trunk.Got())
			r.dial(o, o.phone(thiefAddr, "121"), o.phone(officeAddr, "122"))
			check(r, o.nth(o.trunk, before))
		})
	}
}

func TestEachRouteAlertsForItsAccountAndIsNotTouched(t *testing.T) {
	onBothDrivers(t, readOnly, func(t *testing.T, o *office) {
		eachRoute(t, o, alert, func(r route, leg *asterisk.Leg) {
			o.awaitSuspect(wholePBX)
			o.up(leg)
			if r.whose == wholePBX {
				o.assertSuspects(wholePBX)
			} else {
				o.assertSuspects(r.whose, wholePBX)
			}
		})
	})
}

func TestEachRouteIsStoppedForItsAccount(t *testing.T) {
	onBothDrivers(t, mayEnd, func(t *testing.T, o *office) {
		eachRoute(t, o, stop, func(r route, leg *asterisk.Leg) {
			o.cancelled(leg)
			rig.Eventually(o.T, "nothing dials any more", func() bool { return !strings.Contains(o.pbx.CLI("core show channels concise"), "Dial!") })
			o.assertSuspects(r.whose)
		})
	})
}

func TestAnAttendedTransferLeavesTheCallItsAccounts(t *testing.T) {
	onBothDrivers(t, mayEnd, func(_ *testing.T, o *office) {
		o.guard(stop)
		thief, colleague := o.phone(thiefAddr, "121"), o.phone(officeAddr, "122")
		honest := o.up(colleague.Call(france))
		o.up(o.inbound.Call("121"))
		first, second := o.nth(thief, 0), o.up(thief.Call(satellite))
		o.bridged(first).Join(second)
		o.ended(second)
		paid := o.nth(o.trunk, 1)
		o.assertUp(paid)
		o.Autoban("ban", "--account", "121")
		o.ended(paid)
		o.assertUp(honest)
	})
}

func TestAFailoverIsOneCall(t *testing.T) {
	onBothDrivers(t, mayEnd, func(t *testing.T, o *office) {
		o.guard(stop + "maxcalls = 2\nmaxhourly = 2\n")
		o.trunk.Answers(asterisk.Answer{Status: 503})
		phone := o.phone(officeAddr, "121")
		first := o.up(phone.Call(france))
		rig.Equal(t, len(o.suspects()), 0)
		o.cancelled(phone.Call(satellite))
		o.ended(first, o.nth(o.backup, 0))
		rig.Equal(t, count(o.backup.Got(), (*asterisk.Leg).Answered), 1)
		o.assertSuspects("121")
	})
}

func TestARingGroupGoesOnWithoutItsCostlyMember(t *testing.T) {
	onBothDrivers(t, mayEnd, func(_ *testing.T, o *office) {
		o.guard(stop)
		desk := o.phone(officeAddr, "149")
		desk.Answers(asterisk.Answer{Status: asterisk.Ringing})
		o.Autoban("ban", "--pbx")
		leg := o.phone(officeAddr, "122").Call("600")
		o.cancelled(o.nth(o.trunk, 0))
		o.nth(desk, 0).PickUp()
		o.up(leg)
	})
}
