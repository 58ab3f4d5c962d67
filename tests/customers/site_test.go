package customers_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

// hostileName would steer a terminal, start a mail's header and mention everyone in a chat.
const hostileName = "x\x1b[2J\u2028Bcc: @everyone `"

// A reportingSite is a guarded node with a receiver of each kind.
type reportingSite struct {
	*rig.Node
	pbx    *rig.PBX
	daemon *rig.Process
	mail   rig.MailServer

	mu    sync.Mutex
	posts []sitePost
}

type sitePost struct {
	Event, Text, Addr, Account, Policy, Detail, Cure string
	Customer                                         bool
	Accounts                                         []string
}

// newReportingSite takes more keys of [autoban]. Its digests pause for an hour, so only what is urgent gets through.
func newReportingSite(t *testing.T, keys ...string) *reportingSite {
	t.Parallel()
	s := &reportingSite{Node: rig.NewNode(t)}
	s.mail = rig.StartMailServer(s.Node, "25")
	url := standin.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var p sitePost
		if err := json.NewDecoder(r.Body).Decode(&p); err != nil {
			t.Error(err)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.posts = append(s.posts, p)
	}), s.Listen("tcp", "127.0.0.1:0"))
	s.pbx, s.daemon = s.Guarded("[mail]\nserver = 127.0.0.1\ndigest = 1h",
		"[autoban]\nmaxcount = 5\ntrusttime = 1d\nalerts = yes\nmailto = root@example.org\nwebhook = "+url, strings.Join(keys, "\n"))
	return s
}

func (s *reportingSite) posted(event string) []sitePost {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.posts), func(p sitePost) bool { return p.Event != event })
}

func (s *reportingSite) awaitPost(event string) sitePost {
	s.T.Helper()
	rig.Eventually(s.T, "the webhook has an event "+event, func() bool { return len(s.posted(event)) > 0 })
	return s.posted(event)[0]
}

func (s *reportingSite) awaitMail(subject string) (found rig.Letter) {
	s.T.Helper()
	rig.Eventually(s.T, "a mail says "+subject, func() bool {
		return slices.ContainsFunc(s.mail.Letters(), func(l rig.Letter) bool {
			found = l
			return strings.Contains(l.Header.Get("Subject"), subject)
		})
	})
	return found
}

// eachAccount returns one event for each account.
func eachAccount(event func(addr, account string) string, addr string, accounts ...string) (events string) {
	for _, account := range accounts {
		events += event(addr, account)
	}
	return events
}
