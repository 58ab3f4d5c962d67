package setup

import (
	"fmt"
	"net/netip"
	"testing"
	"time"
)

func TestRegisteredAddresses(t *testing.T) {
	contact := func(uri string, expires int) string {
		return fmt.Sprintf(`/registrar/contact/100;@6e56: {"via_addr":"192.0.2.9","uri":%q,"user_agent":"a: b","expiration_time":"%d"}`+"\n", uri, expires)
	}
	const peer = "/SIP/Registry/100                                 : "
	for listing, want := range map[string]string{
		"0 results found.\n":                                                              "[]",
		contact("sip:100@203.0.113.2:5060", 2000):                                         "[203.0.113.2]",
		contact("sip:100@203.0.113.2:5060", 999):                                          "[]",
		contact("sips:203.0.113.2;ob", 2000):                                              "[203.0.113.2]",
		contact("sip:100@[2001:db8::2]:5060;x-ast-orig-host=10.0.0.2:5060", 2000):         "[2001:db8::2]",
		contact("sip:100@phone.invalid;maddr=203.0.113.2", 2000):                          "[]",
		contact("sip:100@127.0.0.1", 2000) + contact("sip:100@0.0.0.0", 2000):             "[]",
		contact("sip:100@10.0.0.2", 2000) + contact("sip:101@10.0.0.2:5062", 2000):        "[10.0.0.2]",
		peer + "203.0.113.3:35902:600:100:sip:100@192.0.2.9:35902\n":                      "[203.0.113.3]",
		peer + "[2001:db8::3]:5060:600:100:sip:100@[2001:db8::9]\n":                       "[2001:db8::3]",
		peer + "[::ffff:203.0.113.3]:5060:600:100:sip:100@192.0.2.9\n":                    "[203.0.113.3]",
		"/cidname/100 : 203.0.113.3:5060\n/registrar/contact/100;@6e56: {\"uri\":\"sip\n": "[]",
	} {
		var addrs []netip.Addr
		for _, phone := range registeredIn(listing, time.Unix(1000, 0)) {
			addrs = append(addrs, phone.Addr)
		}
		if got := fmt.Sprint(addrs); got != want {
			t.Errorf("got %s, want %s, from:\n%s", got, want, listing)
		}
	}
}

func TestRegisteredAccounts(t *testing.T) {
	const listing = `/registrar/contact/desk;@1: {"endpoint":"101","uri":"sip:boss@203.0.113.2","expiration_time":"2000"}
/registrar/contact/102;@2: {"uri":"sip:boss@203.0.113.2","expiration_time":"2000"}
/SIP/Registry/103                                 : 203.0.113.3:5060:600:boss:sip:boss@192.0.2.9
`
	const want = "[{203.0.113.2 101} {203.0.113.2 102} {203.0.113.3 103}]"
	if got := fmt.Sprint(registeredIn(listing, time.Unix(1000, 0))); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
