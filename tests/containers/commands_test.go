package containers_test

import (
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestInitOffersContainersAndCheckTriesThem(t *testing.T) {
	h := newHost(t)
	h.Sh("docker tag echo example.org/library/nginx:1.27")
	h.runImage("Shop.Front", "example.org/library/nginx:1.27")
	h.run("db")
	rig.Contains(t, h.Sh("autoban init"), "Found the container Shop.Front: to guard it, set enabled = yes in [log.shop-front].")
	written := h.Sh("cat /etc/autoban/autoban.conf")
	const offer = "[log.shop-front]\ncontainer = Shop.Front\nfilter = nginx\n"
	rig.Contains(t, written, offer+"enabled = no\n")
	rig.Equal(t, strings.Count(written, "container ="), 1)

	h.Put("/etc/autoban/autoban.conf", offer)
	rig.Contains(t, h.Sh("autoban check"), "ok   log.shop-front Shop.Front: running as Shop.Front, and silent so far")
	h.print("Shop.Front.out", guesses(guesser, 1, 1))
	h.Until("docker logs Shop.Front", guesser)
	h.Fails("autoban check", "recognises none of the last 1 line", "the filter sshd recognises some")
	h.print("Shop.Front.err", "2026/12/24 19:40:50 [notice] 1#1: start worker processes\n")
	h.Until("autoban check", "the filter nginx recognises 1 of the last 2 lines")
	h.Fails("chmod 644 /etc/autoban/*; chmod 755 /etc/autoban; setpriv --reuid 65534 --regid 65534 --clear-groups autoban check",
		"docker.sock: connect: permission denied")

	h.Put("/etc/autoban/autoban.conf", offer+"[log.all]\ncontainer = Shop*, absent\nfilter = nginx\n")
	h.Fails("autoban check", "no container is named absent", "both count the same lines")
}

func TestMistakesInTheSection(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t) // It has no engine.
	for keys, want := range map[string]string{
		"container = web": "no engine has a socket at /run/docker.sock",
		"container = web\nsocket = unix:///run/absent": "/run/absent: connect: no such file",
		"container = web\nsocket = tcp://localhost:1":  "not the path of a unix socket",
		"container = web\nfile = /var/log/auth.log":    "either files or containers",
		"container = nginx:latest":                     "not a container's name",
		"container = web[":                             "not a valid glob",
		"containr = web":                               "or set container",
	} {
		m.Put("/etc/autoban/autoban.conf", "[log.app]\nfilter = sshd\n"+keys+"\n")
		m.Fails("autoban check", want)
	}
}
