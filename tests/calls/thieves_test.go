package calls_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// goodCalls returns one call of each kind that no hold may touch, once all are up.
func (o *office) goodCalls(phone *asterisk.Agent) []*asterisk.Leg {
	o.T.Helper()
	legs := []*asterisk.Leg{phone.Call("112"), phone.Call(berlin), phone.Call("149"), o.inbound.Call("149")}
	for _, leg := range legs {
		o.up(leg)
	}
	return legs
}

// toNumber returns the legs to the carriers whose numbers begin in some way.
func (o *office) toNumber(prefix string) []*asterisk.Leg {
	return slices.DeleteFunc(append(o.trunk.Got(), o.backup.Got()...), func(l *asterisk.Leg) bool { return !strings.HasPrefix(l.Number, prefix) })
}

func (o *office) awaitLogin(addr, account string) {
	o.T.Helper()
	rig.Eventually(o.T, "the login is known", func() bool { return strings.Contains(o.Try("why", addr).Stdout, account) })
}

func TestEightCallsOfOneAccount(t *testing.T) {
	onBothDrivers(t, mayEnd, func(t *testing.T, o *office) {
		o.guard(stop)
		o.phone(officeAddr, "149")
		owner, colleague := o.phone(officeAddr, "121"), o.phone(officeAddr, "122")
		o.awaitLogin(officeAddr, "122")
		good := append(o.goodCalls(owner), o.up(colleague.Call(france)))

		thief := o.phone(thiefAddr, "121")
		o.up(thief.Call(satellite))
		o.up(thief.Call(satellite))
		thief.Call(satellite)
		o.Await("jail", thiefAddr)
		elsewhere := o.agent(otherAddr, "121")
		for range 5 {
			o.cancelled(elsewhere.Call(satellite))
		}
		o.ended(o.toNumber(satellite)...)
		rig.Equal(t, count(o.toNumber(satellite), (*asterisk.Leg).Answered), 2)

		o.goodCalls(owner)
		o.up(colleague.Call(france))
		o.assertUp(good...)
		o.Holds("jail", thiefAddr)
		o.assertSuspects("121")
	})
}

func TestAnAddressThatIsSharedOrTheOnlyOneIsNotJailed(t *testing.T) {
	onBothDrivers(t, mayEndUnfiltered, func(_ *testing.T, o *office) {
		o.guard(stop)
		o.phone(officeAddr, "121")
		o.phone(otherAddr, "122")
		o.awaitLogin(otherAddr, "122")
		shared, only := o.phone(otherAddr, "121"), o.phone(thiefAddr, "123")
		o.awaitLogin(thiefAddr, "123")
		for _, thief := range []*asterisk.Agent{shared, only} {
			var legs []*asterisk.Leg
			for range 8 {
				legs = append(legs, thief.Call(satellite))
			}
			o.ended(legs...)
			o.up(thief.Call("112"))
		}
		o.ended(o.toNumber(satellite)...)
		o.assertSuspects("121", "123")
		o.Holds("jail")
	})
}

func TestALongTalkFromANewAddressJailsNobody(t *testing.T) {
	onBothDrivers(t, mayEnd, func(_ *testing.T, o *office) {
		o.guard(stop + "maxtalk = 2s\n")
		o.phone(officeAddr, "121")
		o.awaitLogin(officeAddr, "121")
		travelling := o.phone(otherAddr, "121")
		o.awaitLogin(otherAddr, "121")
		o.ended(o.up(travelling.Call(france)))
		o.awaitSuspect("121")
		o.up(travelling.Call("112"))
		o.Holds("jail")
	})
}

var abroad = strings.Fields(`0033199001234 00442079460123 0012025550123 0018765550123 0088216001000 00252612345678 005351234567 0037121234567
	0021620123456 00224601123456 0023225123456 00355672123456 0038761123456 00261321234567 009607712345`)

func TestThirtyCallsOfFourAccountsToFifteenCountries(t *testing.T) {
	onBothDrivers(t, mayEnd, func(_ *testing.T, o *office) {
		o.guard(stop)
		o.phone(officeAddr, "149")
		colleague := o.phone(officeAddr, "130")
		good := o.goodCalls(colleague)
		var thieves []*asterisk.Agent
		for account := 121; account <= 124; account++ {
			thieves = append(thieves, o.phone(thiefAddr, strconv.Itoa(account)))
		}
		for i := range 30 { // All from the fourth country on must end while they ring.
			leg := thieves[i%4].Call(abroad[i%15])
			if i < 3 {
				o.up(leg)
				continue
			}
			o.cancelled(leg)
		}
		o.goodCalls(colleague)
		o.assertUp(good...)
		o.Autoban("unban", "--pbx")
		o.up(colleague.Call(france))
		o.assertSuspects(wholePBX)
	})
}

func TestAnHonestOfficeAndABusyCallCentreRaiseNothing(t *testing.T) {
	onBothDrivers(t, mayEndUnfiltered, func(_ *testing.T, o *office) {
		o.guard(stop + "ordinary = GB\n")
		var phones []*asterisk.Agent
		for account := 120; account < 130; account++ {
			phones = append(phones, o.phone(officeAddr, strconv.Itoa(account)))
		}
		o.phone(officeAddr, "149")
		o.phone(officeAddr, "148").Answers(asterisk.Answer{Status: 302, Forward: mobile})
		for round := range 3 {
			legs := []*asterisk.Leg{o.inbound.Call("148"), phones[0].Call(france), phones[0].Call("8" + france)}
			for i, phone := range phones {
				legs = append(legs, phone.Call(fmt.Sprintf("004420794601%d%d", round, i)), phone.Call(berlin), o.inbound.Call("149"))
			}
			for _, leg := range legs {
				o.up(leg)
			}
			o.assertUp(legs...)
			o.hangUpAll()
		}
		o.assertSuspects()
	})
}

// forgeries are texts with which a caller ends his event, and begins another about the channel with some ID.
func forgeries(id string) []string {
	return []string{
		"1\r\n\r\nX",
		"1\r\nDestChannel: Local/1",
		"1\r\n\r\nDestUniqueid: " + id + "\r\nDialString: " + satellite,
		"1\r\nDestLinkedid: " + id + "\r\nForward:\r\nDialStatus:",
		"1\r\n\r\nEvent: Hangup\r\nUniqueid: " + id + "\r\nCause-txt:",
		"1\r\n\r\n" + strings.Repeat("Event: DialBegin\r\nDestUniqueid: "+id+"\r\nDialString: "+satellite+"\r\n\r\n", 3),
	}
}

// callForging puts a text into the caller's name, and into a number that the PBX believes.
func callForging(phone *asterisk.Agent, account, text, number string) *asterisk.Leg {
	escaped := strings.NewReplacer("\r", "%0D", "\n", "%0A", " ", "%20", ":", "%3A", "/", "%2F").Replace(text)
	return phone.CallAs(escaped, account, number, fmt.Sprintf(`P-Asserted-Identity: "%s" <sip:%s@%s>`, escaped, escaped, rig.Server4))
}

func TestLineBreaksHideNoCallAndHarmNobodyElse(t *testing.T) {
	onBothDrivers(t, mayEndUnfiltered, func(t *testing.T, o *office) {
		o.guard(stop + "maxcalls = 2\n")
		o.phone(officeAddr, "149")
		colleague, thief := o.phone(officeAddr, "122"), o.phone(thiefAddr, "121")
		good := []*asterisk.Leg{o.up(colleague.Call(france)), o.up(colleague.Call(berlin))}
		var ids []string
		for line := range strings.Lines(o.pbx.CLI("core show channels concise")) {
			ids = append(ids, strings.TrimSpace(line[strings.LastIndexByte(line, '!')+1:]))
		}
		rig.Equal(t, len(ids), 4)
		o.Autoban("ban", "--account", "121")

		for _, id := range ids {
			var legs []*asterisk.Leg
			for _, text := range forgeries(id) {
				o.inbound.CallAs("", text, "149")
				legs = append(legs, callForging(thief, "121", text, satellite), callForging(thief, "121", text, "8"+satellite))
			}
			for _, leg := range legs {
				o.cancelled(leg)
			}
		}
		for _, number := range []string{satellite + "\r\n\r\nX", "900\r\n\r\n88216001000", "9\r\n" + satellite} {
			o.cancelled(thief.Call(number))
		}
		o.up(callForging(thief, "121", "1\r\nX: y", "112"))
		rig.Contains(t, o.pbx.CLI("core show channels concise"), "\nX: y") // So Asterisk has taken the line breaks.
		o.assertUp(good...)
		o.ended(o.toNumber(satellite)...)
		o.assertSuspects()
	})
}

func TestACarrierThatAnswersAtOnceKeepsNoCallOfAHeldAccount(t *testing.T) {
	onBothDrivers(t, mayEnd, func(t *testing.T, o *office) {
		o.trunk.Answers(asterisk.Answer{Status: 200})
		o.guard(stop + "[metrics]\n")
		thief := o.phone(thiefAddr, "121")
		var legs []*asterisk.Leg
		for range 8 {
			legs = append(legs, thief.Call(satellite))
		}
		o.ended(legs...)
		o.ended(o.toNumber(satellite)...)
		o.AwaitMetrics("autoban_calls_ended_total 8", "autoban_calls_holds_total 1")
		o.assertSuspects("121")
		rig.Contains(t, o.Autoban("history", "--account", "121"), "held after 3 costly calls at once (maxcalls)", "call to +88216001000")
	})
}

func TestTheAlertTellsHowToFreeAnOwnerWhoHasMoved(t *testing.T) {
	t.Parallel()
	o := newOffice(t, asterisk.PJSIP, mayEnd)
	mail := rig.StartMailServer(o.Node, "25")
	o.Configure(sections(stop+"maxcalls = 1\n"), "[mail]\nserver = 127.0.0.1", "[autoban]\nalerts = yes\nmailto = root@example.org\n")
	o.daemon = o.Daemon()
	o.daemon.AwaitLog("listening to Asterisk")
	o.AwaitStatus(0, "at a limit")
	o.phone(officeAddr, "121")
	o.awaitLogin(officeAddr, "121")
	moved := o.phone(otherAddr, "121")
	o.awaitLogin(otherAddr, "121")
	moved.Call(france)
	o.Await("jail", otherAddr)
	rig.Eventually(t, "a letter tells of the jail", func() bool {
		return slices.ContainsFunc(mail.Letters(), func(l rig.Letter) bool {
			return strings.Contains(l.Body, "emergency") && strings.Contains(l.Body, "autoban unban "+otherAddr)
		})
	})
	o.Autoban("unban", otherAddr)
	o.up(moved.Call("112"))
}
