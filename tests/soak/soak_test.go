package soak_test

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// TestSoak is make soak. Callers and guessers go on while one thing after another is reloaded, flushed, killed or restarted.
func TestSoak(t *testing.T) {
	length, err := time.ParseDuration(os.Getenv("AUTOBAN_TEST_SOAK"))
	if err != nil {
		t.Skip("make soak runs it")
	}
	s := newSoak(t)
	var running sync.WaitGroup
	end := time.Now().Add(length)
	repeat := func(what string, pause time.Duration, step func(i int)) {
		running.Go(func() {
			i := 0
			for ; time.Now().Before(end) && !t.Failed(); i++ {
				step(i)
				time.Sleep(pause)
			}
			t.Logf("%d %s", i, what)
		})
	}

	for _, site := range s.sites {
		repeat("rounds of good callers at "+site.name, time.Second, site.goodCallers())
	}
	var guessesMu sync.Mutex
	var guesses rig.Series
	for i, byLog := range []bool{false, false, true} {
		repeat("guessers were dropped", time.Second, func(n int) {
			count := s.guesser(i, n, byLog)
			guessesMu.Lock()
			defer guessesMu.Unlock()
			guesses = append(guesses, float64(count))
		})
	}
	upsets := s.upsets()
	repeat("upsets", 8*time.Second, func(i int) {
		u := upsets[i%len(upsets)]
		t.Log(time.Now().Format(time.TimeOnly), u.name)
		u.cause()
		for _, site := range s.sites {
			site.awaitWell()
			site.awaitDropped(rig.Listed4, "")
		}
	})
	var usages []usage
	repeat("measurements", 10*time.Second, func(int) { usages = append(usages, s.sites[1].usage()) })
	running.Wait()

	t.Logf("guesses before the drop: median %.0f, most %.0f; %d notices", guesses.Median(), slices.Max(guesses), s.notices.Load())
	if s.notices.Load() == 0 {
		t.Error("no notice came")
	}
	rig.Contains(t, s.Sh("docker exec steady autoban history --limit 0"), "after 10 failures", "by node restless")
	rig.Equal(t, s.Sh("docker inspect -f '{{.RestartCount}}' steady"), "0\n")
	assertFlat(t, usages)
}

// assertFlat compares the last two thirds of the run. In the first, the sets and the history fill up.
func assertFlat(t *testing.T, usages []usage) {
	for name, figure := range map[string]func(usage) int{
		"memory in kB": func(u usage) int { return u.memoryKB },
		"descriptors":  func(u usage) int { return u.descriptors },
		"disk in kB":   func(u usage) int { return u.diskKB },
	} {
		var thirds [3]rig.Series
		for i, u := range usages {
			third := &thirds[3*i/len(usages)]
			*third = append(*third, float64(figure(u)))
		}
		t.Logf("median %s, by thirds: %.0f, %.0f, %.0f", name, thirds[0].Median(), thirds[1].Median(), thirds[2].Median())
		if thirds[2].Median() > 1.1*thirds[1].Median() {
			t.Errorf("the %s grew by more than a tenth", name)
		}
	}
}

type upset struct {
	name  string
	cause func()
}

// upsets never end the steady site's daemon, so that a leak has the whole run to show.
func (s *soak) upsets() []upset {
	restless, steady := s.sites[0], s.sites[1]
	script := func(text string) func() { return func() { s.Sh(text) } }
	return []upset{
		{"reload", script("docker exec restless autoban reload; docker exec steady autoban reload")},
		{"flush", func() { restless.flush(); steady.flush() }},
		{"kill autoban", script("kill -9 " + restless.process())},
		{"kill Asterisk", func() { steady.restartAsterisk(":") }},
		{"kill Redis", func() { s.redis.Kill(); time.Sleep(3 * time.Second); s.startRedis() }},
		{"restart autoban", script("docker restart restless")},
		{"rotate the logs", script("for log in */auth.log; do mv $log $log.1; touch $log; done")},
		{"flush and kill autoban", func() { restless.flush(); s.Sh("kill -9 " + restless.process()) }},
		{"restart the PBX's container", func() { restless.restartAsterisk("docker restart restless-pbx") }},
	}
}

// goodCallers returns a step in which each of them is answered. Nothing is sent twice, so one dropped packet fails it.
func (s *site) goodCallers() func(int) {
	dial := func(addr string) *asterisk.Client { return asterisk.Dial(s.T, s.callers, addr, s.addr) }
	phone, office, misdialler, provider, allowed := dial("203.0.113.1"), dial("203.0.113.2"), dial("203.0.113.3"), dial(asterisk.Provider), dial(soakAllowed)
	lastTypo := time.Now()
	return func(i int) {
		s.up.RLock()
		defer s.up.RUnlock()
		gets := func(who string, reply asterisk.Reply, status int) {
			if reply.Status != status {
				s.T.Errorf("%s at %s got the status %d, want %d", who, s.name, reply.Status, status)
			}
		}
		gets("the phone", phone.Register("101", asterisk.RightPassword), 200)
		gets("the office", office.Register("102", asterisk.RightPassword), 200)
		gets("the office's phone with an old password", office.Register("103", "old"), 401)
		gets("the misdialler", misdialler.Call("104", asterisk.RightPassword, asterisk.Number(i)), 404)
		gets("the provider, whom a feed lists", provider.Send(asterisk.Request{Method: "OPTIONS", From: "ping"}), 401)
		gets("the office that a feed allows", allowed.Register("105", asterisk.Guess(i)), 401)
		if time.Since(lastTypo) > 50*time.Second {
			s.logFailure("203.0.113.1") // The phone's owner mistypes an SSH password.
			lastTypo = time.Now()
		}
	}
}

// guesser has a new address guess until it is dropped, and returns how many guesses that took. The other site must
// then drop it too, and both must still drop the one before.
func (s *soak) guesser(group, n int, byLog bool) (guesses int) {
	addrOf := func(n int) string { return fmt.Sprintf("198.18.%d.%d", 80*group+n/250%80, n%250+1) }
	addr, target, set := addrOf(n), s.sites[n%2], "jail"
	if byLog {
		set = "jail_sshd"
	}
	client := asterisk.Dial(s.T, s.callers, addr, target.addr)
	defer client.Close()
	client.Wait = time.Second
	rig.Eventually(s.T, addr+" is dropped at "+target.name, func() bool {
		target.up.RLock()
		defer target.up.RUnlock()
		guesses++
		if byLog {
			target.logFailure(addr)
			return client.Send(asterisk.Request{Method: "OPTIONS", From: "100"}).Status == 0 && target.jails(addr, set)
		}
		return client.Register("100", asterisk.Guess(guesses)).Status == 0 && target.jails(addr, set)
	})
	for _, site := range s.sites {
		site.awaitDropped(addr, set)
		site.awaitDropped(addrOf(max(n-1, 0)), set)
	}
	return guesses - 1
}

func (s *site) jails(addr, set string) bool {
	_, jailed := s.host.Set("ip", "autoban", set)[addr]
	return jailed
}

// awaitDropped sends nothing that could earn a ban. If a set is named, that must be the reason for the silence.
func (s *site) awaitDropped(addr, set string) {
	client := asterisk.Dial(s.T, s.callers, addr, s.addr)
	defer client.Close()
	client.Wait = rig.Silence
	rig.Eventually(s.T, addr+" is dropped at "+s.name, func() bool {
		s.up.RLock()
		defer s.up.RUnlock()
		return client.Send(asterisk.Request{Method: "OPTIONS", From: "100"}).Status == 0 && (set == "" || s.jails(addr, set))
	})
}
