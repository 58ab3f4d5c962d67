package asterisk

import (
	"fmt"
	"strconv"
)

// Number returns the nth of some numbers that are no account.
func Number(i int) string { return strconv.Itoa(9000 + i) }

// Guess returns the nth of some wrong passwords.
func Guess(i int) string { return "guess" + strconv.Itoa(i) }

// The addresses that the configurations of the live Asterisk name, and the password of all its accounts.
const (
	Provider      = "192.0.2.10"
	Trunk         = "192.0.2.11"
	RightPassword = "right"
)

// Accounts has the accounts 100 to 119, and "inside", whose ACL refuses all clients.
func Accounts(driver Driver) string {
	const acl = "deny = 0.0.0.0/0\npermit = 10.0.0.0/8\n"
	conf := "[general]\n[trunk]\ntype = peer\nhost = " + Trunk + "\ninsecure = port,invite\n"
	account := func(name, more string) string {
		return fmt.Sprintf("[%s]\ntype = friend\nhost = dynamic\nsecret = %s\n%s", name, RightPassword, more)
	}
	if driver == PJSIP {
		account = func(name, more string) string {
			return fmt.Sprintf("[%[1]s]\ntype = auth\nusername = %[1]s\npassword = %[2]s\n[%[1]s]\ntype = aor\nmax_contacts = 1\n"+
				"[%[1]s]\ntype = endpoint\nallow = ulaw\nauth = %[1]s\naors = %[1]s\n%[3]s", name, RightPassword, more)
		}
		conf = Transport + account("branch", "identify_by = auth_username\n") + account("natted", "rewrite_contact = yes\n") +
			"[provider]\ntype = registration\nserver_uri = sip:" + Provider + "\nclient_uri = sip:pbx@" + Provider + "\n"
	} else {
		conf += account("natted", "nat = force_rport\n")
	}
	for name := 100; name < 120; name++ {
		conf += account(strconv.Itoa(name), "")
	}
	return conf + account("inside", acl)
}
