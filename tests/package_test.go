package tests

import (
	"debug/buildinfo"
	"os"
	"regexp"
	"strings"
	"testing"

	"autoban/internal/modules"
	"autoban/tests/rig"
)

// doesMainJob follows the manual from init to a dropped attacker, with the unit's own command line.
func (m *machine) doesMainJob(prefix string) {
	m.t.Helper()
	const attacker, bystander = "203.0.113.5", "203.0.113.6"
	clients, p := m.clients(attacker, bystander), m.asterisk()
	equal(m.t, m.sh("command -v autoban"), prefix+"/bin/autoban\n")
	contains(m.t, m.sh("autoban init; autoban check"), "Wrote /etc/autoban/autoban.conf")
	daemon := m.Start(m.shell("exec $(sed -n s/^ExecStart=//p " + prefix + "/lib/systemd/system/autoban.service)"))
	defer daemon.Kill()
	daemon.AwaitLog("running")
	reaches(clients, attacker)
	p.awaitLogins(2) // The first was that of check.
	p.fail(attacker, 10)
	m.await("jail", attacker)
	dropped(clients, attacker)
	reaches(clients, bystander)
	m.until("autoban history", attacker)
}

// hasNotices checks that a file has the licence of each module that the linker recorded in the binary, and of no other.
func (m *machine) hasNotices(binary, file string) {
	m.t.Helper()
	info, err := buildinfo.ReadFile(m.outside(binary))
	rig.Check(m.t, err)
	notices := m.sh("cat " + file)
	contains(m.t, notices, "The autoban authors", "======== Go "+info.GoVersion+": LICENSE\n\nCopyright 2009 The Go Authors")
	for _, module := range info.Deps {
		licence := regexp.MustCompile(`(?im)^======== ` + regexp.QuoteMeta(module.Path+" "+module.Version) + `: (licen[cs]e|copying).*\n\s+[^=\s]`)
		if !licence.MatchString(notices) {
			m.t.Errorf("%s lacks the licence of %s %s", file, module.Path, module.Version)
		}
	}
	// The Apache licence asks for NOTICE files, and the Prometheus client holds borrowed code with a licence of its own.
	contains(m.t, notices, ": NOTICE\n", "/golang/gddo v")
	if strings.Contains(notices, "go.uber.org/goleak") {
		m.t.Errorf("%s names a module that only the tests use", file)
	}
}

func TestDebInstallsAndDoesTheMainJob(t *testing.T) {
	t.Parallel()
	deb, m := debFile(t), newMachine(t)
	contains(t, m.sh("dpkg -i "+deb), "run autoban init")
	m.doesMainJob("/usr")
	m.hasNotices("/usr/bin/autoban", "/usr/share/doc/autoban/copyright")
	equal(t, m.sh("dpkg-deb -f "+deb+" Maintainer"), maintainer+"\n")

	equal(t, m.sh("systemctl --root=/ is-enabled autoban"), "enabled\n")
	equal(t, m.sh("systemd-analyze verify --man=no /usr/lib/systemd/system/autoban.service 2>&1 | grep autoban || true"), "")
	m.sh("systemd-analyze security --offline=true --threshold=40 /usr/lib/systemd/system/autoban.service")
	contains(t, m.sh("zcat /usr/share/man/man8/autoban.8.gz"), ".TH AUTOBAN 8", "autoban-why", "AUTOBAN_CONFIG")
	contains(t, m.sh("zcat /usr/share/man/man8/autoban-add.8.gz"), `\-\-for\fI TIME`, "autoban add 203.0.113.5")
	contains(t, m.sh("cd /usr/share; cat bash-completion/completions/autoban zsh/vendor-completions/_autoban fish/vendor_completions.d/autoban.fish"),
		"__start_autoban", "#compdef autoban", "complete -c autoban")
	m.sh("cmp /usr/share/autoban/autoban.conf " + cloneDir(t) + "/container/autoban.conf")
	linksLeadSomewhere(t, m.outside("/usr/share/doc/autoban"), "../watchers/filter/testdata/README.md")

	before := m.sh("systemctl --root=/ disable autoban; cat /etc/autoban/autoban.conf")
	m.sh("dpkg -i " + deb)
	m.fails("systemctl --root=/ is-enabled autoban", "disabled")
	contains(t, m.sh("dpkg -r autoban; test ! -e /usr/bin/autoban"), "nft 'delete table")
	equal(t, m.sh("cat /etc/autoban/autoban.conf"), before)
	m.sh("cd /etc/nftables.d; touch autoban.nft.bak autoban.nft.orig; dpkg -P autoban; test ! -e /etc/autoban")
	equal(t, m.sh("ls -A /etc/nftables.d"), "autoban.nft.bak\nautoban.nft.orig\n")
}

func TestMakeInstallFromAClone(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	const installed = "find /run/overlay/usr/upper/local ! -type d"
	m.put("/run/root/go", "#!/bin/sh\necho root has no go >&2; exit 127\n")
	m.inClone("make build; chmod +x /run/root/go; umask 077; PATH=/run/root:$PATH make install")
	equal(t, m.sh("find /run/overlay/usr/upper/local -mindepth 1 ! -perm -o=r"), "")
	m.doesMainJob("/usr/local")
	m.hasNotices("/usr/local/bin/autoban", "/usr/local/share/doc/autoban/copyright")

	before := m.sh("cat /etc/autoban/autoban.conf")
	m.inClone("make install; make install DESTDIR='/run/a stage' PREFIX=/opt/autoban")
	contains(t, m.sh("cat '/run/a stage/opt/autoban/lib/systemd/system/autoban.service'"), "ExecStart=/opt/autoban/bin/autoban run")
	contains(t, m.sh(installed), "bin/autoban", "autoban.8.gz")
	m.inClone("make uninstall; make uninstall DESTDIR='/run/a stage' PREFIX=/opt/autoban")
	equal(t, m.sh(installed+"; find '/run/a stage' ! -type d"), "")
	equal(t, m.sh("cat /etc/autoban/autoban.conf"), before)
}

// bootSystemd boots the machine's own systemd in a container named os, which shares its /etc, /usr and /var.
func (m *machine) bootSystemd(dockerFlags string) {
	m.t.Helper()
	m.sh(`: >/etc/fstab
		mkdir -p root/tmp root/root; cp -P /bin /sbin /lib* root; tar -C root -c . | docker import - os
		docker run -d --name os ` + dockerFlags + ` --cgroupns private --stop-signal SIGRTMIN+3 -e container=docker \
			--cap-add SYS_ADMIN --cap-add NET_ADMIN --cap-add DAC_READ_SEARCH --security-opt apparmor=unconfined \
			--tmpfs /run -v /usr:/usr -v /etc:/etc -v /var:/var os sh -ec '
			umount -R /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; exec /lib/systemd/systemd'`)
	m.until(guest("systemctl is-active multi-user.target"), "active")
}

// guest makes a script run in that container.
func guest(script string) string { return "docker exec -i os sh -e <<'END'\n" + script + "\nEND" }

func TestPackageUnderSystemd(t *testing.T) {
	t.Parallel()
	m, deb := newEngine(t), debFile(t)
	const byFile, byJournal, bystander = "203.0.113.5", "203.0.113.6", "203.0.113.7"
	clients := m.clients(byFile, byJournal, bystander)
	m.sh("cp " + deb + " /var/autoban.deb")
	m.bootSystemd("-p 9838:9838")
	equal(t, m.sh(guest("dpkg -i /var/autoban.deb >&2; systemctl is-active autoban")), "active\n")

	m.put("/etc/autoban/autoban.conf", `
		[autoban]
		drop = yes
		ban_command = iptables -w -A OUTPUT -d {addr} -p udp -j DROP
		[log.ssh]
		file = /var/log/auth.log
		filter = sshd
		[journal.ssh]
		filter = sshd
		[blocklistd]
		[metrics]
		listen = 0.0.0.0:9838`)
	m.put("/etc/blocklistd.conf", "ssh stream * * * 3 1h\n")
	m.sh(guest("install -o nobody -m 600 /dev/null /var/log/auth.log; systemctl reload autoban"))
	m.until(guest("journalctl -u autoban; test -S /run/blocklistd.sock"), "reloaded")
	clients.AssertReaches("tcp", byFile, server4, 9838)
	// The failures go on, since a reload waits only so long for its sources to start.
	m.until(logFailures(byFile)+"; "+guest(sshdFailures("", byJournal)+" | systemd-cat -t sshd; autoban list jail"), byFile+" "+byJournal)
	m.until(guest("iptables -S OUTPUT"), byFile)
	contains(t, m.sh(guest("systemctl show autoban -p Type -p WatchdogUSec -p NRestarts")), "Type=notify", "WatchdogUSec=1min", "NRestarts=0")

	checkHasTheUnitsLimits(m, guest)

	// A reboot. This unit stands where a network manager does, and notes who is jailed as it starts.
	m.put("/etc/systemd/system/net.service", "[Unit]\nDefaultDependencies=no\nAfter=network-pre.target\nBefore=sysinit.target\n"+
		"[Service]\nType=oneshot\nExecStart=/bin/sh -c 'nft list set ip autoban jail >/run/jailed'\n[Install]\nWantedBy=sysinit.target\n")
	m.sh(guest("systemctl enable net.service"))
	m.sh("docker restart -t 60 os")
	m.until(guest("systemctl is-active multi-user.target"), "active")
	contains(t, m.sh(guest("cat /run/jailed")), byFile, byJournal)
	clients.AssertReaches("tcp", bystander, server4, 9838)
	clients.AssertDropped("tcp", byFile, server4, 9838)
	clients.AssertDropped("tcp", byJournal, server4, 9838)
	m.fails(guest("dpkg -r autoban; systemctl is-active autoban"), "inactive")
}

// checkHasTheUnitsLimits follows the advice of check until the daemon gets into a Redis on another user's socket.
func checkHasTheUnitsLimits(m *machine, guest func(string) string) {
	const (
		limits  = "ok   systemd unit: everything is tried as autoban.service allows: as user 0, with CAP_DAC_READ_SEARCH CAP_NET_ADMIN CAP_NET_RAW"
		refused = "FAIL redis /run/r/sock"
		cure    = "SupplementaryGroups=nogroup"
	)
	m.sh(guest(`cp /etc/autoban/autoban.conf /run; install -d -o nobody /run/r
		systemd-run --unit r -p User=nobody redis-server --port 0 --save '' --dir /run/r --unixsocket /run/r/sock --unixsocketperm 700
		printf '\n[redis]\nurl = unix:///run/r/sock\n' >>/etc/autoban/autoban.conf`))
	m.until(guest("redis-cli -s /run/r/sock ping"), "PONG")
	m.fails(guest("systemctl reload autoban; autoban check"), limits+", and with the daemon's view", refused, "unixsocketperm 770", cure)
	m.until(guest("journalctl -u autoban"), cure)
	m.fails(guest("cp /etc/autoban/autoban.conf /tmp; autoban check -c /tmp/autoban.conf"), "cannot see /tmp/autoban.conf", refused)
	m.fails(guest("cat /etc/autoban/autoban.conf | autoban check -c /dev/stdin"), limits, refused)
	m.fails(guest("AUTOBAN_NFTABLES_STATEFILE=/var/lib/autoban.nft autoban check"), "FAIL state file", "ReadWritePaths=")
	m.fails(guest("systemctl stop autoban; autoban check"), limits, "the daemon is not running", refused)

	// An edit to the unit does nothing for a daemon that is running.
	m.sh(guest("chmod 770 /run/r/sock; systemctl start autoban"))
	m.put("/etc/systemd/system/autoban.service.d/redis.conf", "[Service]\n"+cure+"\n")
	m.fails(guest("systemctl daemon-reload; autoban check"), refused, cure)
	contains(m.t, m.sh(guest("systemctl stop autoban; autoban check")), "ok   redis")
	m.until(guest("systemctl start autoban; autoban check"), "nodes that are up: 1 of 1")
	m.sh(guest("systemctl stop r; cp /run/autoban.conf /etc/autoban"))
}

func TestSampleConfiguration(t *testing.T) {
	t.Parallel()
	sample, err := os.ReadFile("../container/autoban.conf")
	rig.Check(t, err)
	n := newNode(t)
	n.configure(string(sample))
	n.autoban("check")
	n.daemon().AwaitLog(`sources=""`)

	uncommented := regexp.MustCompile(`(?m)^;(\S)`).ReplaceAllString(string(sample), "$1")
	uncommented = strings.Replace(uncommented, "\nenabled = no\n", "\n", 1)
	c, err := modules.Parse(n.path("autoban.conf"), uncommented, nil)
	rig.Check(t, err)
	equal(t, strings.Join(c.Warnings, "\n"), "")
	equal(t, [3]int{len(modules.All[modules.AMI](c)), len(modules.All[modules.Log](c)), len(modules.All[modules.Journal](c))}, [3]int{1, 2, 1})
	if c.Policies[0].TrustTime == 0 {
		t.Error("the sample does not recommend trusttime")
	}
}
