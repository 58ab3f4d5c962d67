package logs_test

import (
	"os/exec"
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

func TestRealSSHDTellsCustomersFromStrangers(t *testing.T) {
	t.Parallel()
	const owner, keyed, guesser, baited, scanner = "203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.4", "203.0.113.5"
	n := rig.NewNode(t)
	host := loghost.New(t, n.Host)
	host.Rsyslogd()
	n.Configure("[autoban]\ntrusttime = 1d\nstrangers = strict\n[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd")
	clients := n.Clients(owner, keyed, guesser, baited, scanner)
	host.SSHD()
	n.Daemon()
	try := func(from, password string, users ...string) {
		for _, user := range users {
			clients.Run(loghost.SSH(from, rig.Server4, user, password, "true"))
		}
	}

	try(owner, "typo", "alice")
	try(owner, loghost.Password, "alice")
	try(owner, "typo", "root")
	try(guesser, "guess", "alice", "alice", "alice")
	try(guesser, loghost.Password, "alice")
	try(keyed, "forgotten", "alice", "alice", "alice")
	clients.Must("ssh", "-F", "none", "-b", keyed, "-l", "alice", "-i", host.Path(loghost.Key), "-o", "BatchMode=yes",
		"-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", rig.Server4, "true")
	try(scanner, "guess", "bob", "carol")
	n.AwaitFailures(scanner, 2)
	n.Holds("trust", owner, keyed)
	n.Holds("customer", owner, keyed)
	n.Holds("jail")

	// These may be cut off halfway.
	for _, cmd := range []*exec.Cmd{loghost.SSH(scanner, rig.Server4, "dave", "guess", "true"), loghost.SSH(baited, rig.Server4, "root", "guess", "true")} {
		clients.Start(cmd)
	}
	rig.Contains(t, n.Await("jail", scanner).Comment, "strict=names")
	rig.Contains(t, n.Await("jail", baited).Comment, "strict=bait")
	clients.AssertDropped("tcp", baited, rig.Server4, 22)
}
