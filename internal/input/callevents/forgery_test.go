package callevents

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"strings"
	"testing"
	"time"

	"autoban/internal/base/manager"
	"autoban/internal/core/calls"
)

// variables are what a scripted Asterisk knows of each channel, by ID.
type variables map[string]map[string]string

// office has 101's call to a satellite, 1.1 and 1.2, and 102's call at home, 2.1 and 2.2.
func office() variables {
	return variables{
		"1.1": {varName: "PJSIP/101-00000001", varLink: "1.1", varApp: "Dial", varExten: "0088216001000", varDNID: "0088216001000"},
		"1.2": {varName: "PJSIP/trunk-00000002", varLink: "1.1", varApp: "AppDial", varDialled: "0088216001000@trunk"},
		"2.1": {varName: "PJSIP/102-00000003", varLink: "2.1", varApp: "Dial", varExten: "03023125000"},
		"2.2": {varName: "PJSIP/trunk-00000004", varLink: "2.1", varApp: "AppDial", varDialled: "03023125000@trunk"},
	}
}

// serve answers one connection, and returns the channels that it was told to hang up.
func (v variables) serve(conn net.Conn) (hungUp []string) {
	defer conn.Close()
	_, _ = io.WriteString(conn, manager.Banner+"/5.0\r\n")
	for in := textproto.NewReader(bufio.NewReader(conn)); ; {
		action, err := in.ReadMIMEHeader()
		if err != nil {
			return hungUp
		}
		response, more := "Success", ""
		channel, exists := v[action.Get("Channel")]
		switch action.Get("Action") {
		case "ListCommands":
			more = "Hangup:\r\nGetvar:\r\n"
		case "Hangup":
			hungUp = append(hungUp, action.Get("Channel"))
		case "Getvar":
			more = "Value: " + channel[action.Get("Variable")] + "\r\n"
			if !exists {
				response = "Error"
			}
		}
		_, _ = fmt.Fprintf(conn, "Response: %s\r\nActionID: %s\r\n%s\r\n", response, action.Get("ActionID"), more)
	}
}

// guardAgainst has a guard that stops an account's first costly call hear a stream. It tells what became of that.
func guardAgainst(t *testing.T, v variables, limit int, stream string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	hungUp := make(chan []string, 1)
	go func() {
		if conn, err := listener.Accept(); err == nil {
			hungUp <- v.serve(conn)
		}
	}()
	l, err := connect(context.Background(), manager.User{Address: listener.Addr().String()})
	if err != nil {
		t.Fatal(err)
	}
	holds := new(calls.Holds)
	tr := tracker{line: l, Settings: Settings{
		Plan: calls.Plan{Country: "DE"}, Guard: calls.NewGuard(calls.Limits{AtOnce: limit}, true, holds),
		LogsIn: func(endpoint string) bool { return endpoint != "trunk" }, OnCall: func(calls.Call) {}, OnVerdict: func(calls.Verdict) {},
	}}
	_, _ = io.WriteString(&l.parser, stream)
	for _, e := range l.events {
		if err := tr.handle(e, time.Now()); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := l.ask("Action: Ping"); err != nil {
		t.Fatal(err)
	}
	_ = l.conn.Close()
	var held []string
	for _, hold := range holds.All() {
		held = append(held, hold.Account)
	}
	return fmt.Sprint("held ", held, ", ended ", <-hungUp, ", counting ", tr.Guard.Up())
}

// wholeEvents are forged ones about a call, as a driver would pass on that set no limit on a name.
func wholeEvents(caller, dest string) map[string]string {
	from := snapshot("", "PJSIP/102-00000003", "4", caller, caller, "102")
	to := snapshot("Dest", "PJSIP/trunk-00000004", "0", dest, caller, "102")
	return map[string]string{
		"a costly dial":    "Event: DialBegin\r\n" + from + to + "DialString: 0088216001000@trunk",
		"a dial at home":   "Event: DialBegin\r\n" + from + to + "DialString: 03023125000@trunk",
		"a new channel":    "Event: Newchannel\r\n" + strings.TrimSpace(from),
		"a forward":        "Event: DialEnd\r\n" + from + snapshot("Dest", "PJSIP/102-00000009", "0", "9.9", caller, "102") + "Forward: 1\r\nDialStatus: CANCEL",
		"a busy line":      "Event: DialEnd\r\n" + from + to + "DialStatus: BUSY",
		"a hangup":         "Event: Hangup\r\n" + snapshot("", "PJSIP/trunk-00000004", "6", dest, caller, "102") + "Cause-txt: Normal",
		"an outgoing call": "Event: DialBegin\r\n" + snapshot("Dest", "PJSIP/102-00000003", "0", caller, caller, "102") + "DialString: 102",
		"a reply":          "Response: Success\r\nActionID: 3\r\nValue: PJSIP/102-00000003",
	}
}

func TestAForgedEventHidesNoCallAndHarmsNobodyElse(t *testing.T) {
	for _, about := range [][2]string{{"1.1", "1.2"}, {"2.1", "2.2"}, {"1.1", "2.2"}, {"2.1", "1.2"}} {
		for name, forged := range wholeEvents(about[0], about[1]) {
			stream := string(callFrom101("1\r\n\r\n"+forged+"\r\n\r\nX", "0088216001000"))
			got := guardAgainst(t, office(), 1, stream)
			if got != "held [101], ended [1.1 1.2], counting []" && got != "held [101], ended [1.2], counting []" {
				t.Errorf("%s about %v: %s", name, about, got)
			}
			if got := guardAgainst(t, office(), 2, stream+forged+"\r\n\r\n"); got != "held [], ended [], counting [1.2]" {
				t.Errorf("%s about %v, below the limit: %s", name, about, got)
			}
		}
	}
}

func TestANumberThatBeginsWithALineBreakIsSuspect(t *testing.T) {
	for _, number := range []string{"\r\n0088216001000", "00\r\n\r\n88216001000"} {
		v := office()
		v["1.2"][varDialled] = number + "@trunk"
		// As in a subroutine, only the first event and the dial string have what was dialled.
		stream := strings.Replace(string(callFrom101("101", number)), "Exten: s", "Exten: "+number, 1)
		if got := guardAgainst(t, v, 1, stream); got != "held [101], ended [1.1 1.2], counting []" {
			t.Errorf("%q: %s", number, got)
		}
	}
}
