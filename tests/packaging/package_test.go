package packaging_test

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
func doesMainJob(m *rig.Machine, prefix string) {
	m.T.Helper()
	const attacker, bystander = "203.0.113.5", "203.0.113.6"
	clients, p := m.Clients(attacker, bystander), m.Asterisk()
	rig.Equal(m.T, m.Sh("command -v autoban"), prefix+"/bin/autoban\n")
	rig.Contains(m.T, m.Sh("autoban init; autoban check"), "Wrote /etc/autoban/autoban.conf")
	daemon := m.Start(m.Shell("exec $(sed -n s/^ExecStart=//p " + prefix + "/lib/systemd/system/autoban.service)"))
	defer daemon.Kill()
	daemon.AwaitLog("running")
	rig.Reaches(clients, attacker)
	p.AwaitLogins(2) // The first was that of check.
	p.Fail(attacker, 10)
	m.Await("jail", attacker)
	rig.Dropped(clients, attacker)
	rig.Reaches(clients, bystander)
	m.Until("autoban history", attacker)
}

// hasNotices checks that a file has the licence of each module that the linker recorded in the binary, and of no other.
func hasNotices(m *rig.Machine, binary, file string) {
	m.T.Helper()
	info, err := buildinfo.ReadFile(m.Outside(binary))
	rig.Check(m.T, err)
	notices := m.Sh("cat " + file)
	rig.Contains(m.T, notices, "The autoban authors", "======== Go "+info.GoVersion+": LICENSE\n\nCopyright 2009 The Go Authors")
	for _, module := range info.Deps {
		licence := regexp.MustCompile(`(?im)^======== ` + regexp.QuoteMeta(module.Path+" "+module.Version) + `: (licen[cs]e|copying).*\n\s+[^=\s]`)
		if !licence.MatchString(notices) {
			m.T.Errorf("%s lacks the licence of %s %s", file, module.Path, module.Version)
		}
	}
	// The Apache licence asks for NOTICE files, and the Prometheus client holds borrowed code with a licence of its own.
	rig.Contains(m.T, notices, ": NOTICE\n", "/golang/gddo v")
	if strings.Contains(notices, "go.uber.org/goleak") {
		m.T.Errorf("%s names a module that only the tests use", file)
	}
}

func TestDebInstallsAndDoesTheMainJob(t *testing.T) {
	t.Parallel()
	deb, m := debFile(t), rig.NewMachine(t)
	rig.Contains(t, m.Sh("dpkg -i "+deb), "run autoban init")
	doesMainJob(m, "/usr")
	hasNotices(m, "/usr/bin/autoban", "/usr/share/doc/autoban/copyright")
	rig.Equal(t, m.Sh("dpkg-deb -f "+deb+" Maintainer"), maintainer+"\n")

	rig.Equal(t, m.Sh("systemctl --root=/ is-enabled autoban"), "enabled\n")
	rig.Equal(t, m.Sh("systemd-analyze verify --man=no /usr/lib/systemd/system/autoban.service 2>&1 | grep autoban || true"), "")
	m.Sh("systemd-analyze security --offline=true --threshold=40 /usr/lib/systemd/system/autoban.service")
	rig.Contains(t, m.Sh("zcat /usr/share/man/man8/autoban.8.gz"), ".TH AUTOBAN 8", "autoban-why", "AUTOBAN_CONFIG")
	rig.Contains(t, m.Sh("zcat /usr/share/man/man8/autoban-add.8.gz"), `\-\-for\fI TIME`, "autoban add 203.0.113.5")
	rig.Contains(t, m.Sh("cd /usr/share; cat bash-completion/completions/autoban zsh/vendor-completions/_autoban fish/vendor_completions.d/autoban.fish"),
		"__start_autoban", "#compdef autoban", "complete -c autoban")
	m.Sh("cmp /usr/share/autoban/autoban.conf " + rig.CloneDir(t) + "/container/autoban.conf")
	rig.LinksLeadSomewhere(t, m.Outside("/usr/share/doc/autoban"), "../watchers/filter/testdata/README.md")

	before := m.Sh("systemctl --root=/ disable autoban; cat /etc/autoban/autoban.conf")
	m.Sh("dpkg -i " + deb)
	m.Fails("systemctl --root=/ is-enabled autoban", "disabled")
	rig.Contains(t, m.Sh("dpkg -r autoban; test ! -e /usr/bin/autoban"), "nft 'delete table")
	rig.Equal(t, m.Sh("cat /etc/autoban/autoban.conf"), before)
	m.Sh("cd /etc/nftables.d; touch autoban.nft.bak autoban.nft.orig; dpkg -P autoban; test ! -e /etc/autoban")
	rig.Equal(t, m.Sh("ls -A /etc/nftables.d"), "autoban.nft.bak\nautoban.nft.orig\n")
}

func TestMakeInstallFromAClone(t *testing.T) {
	t.Parallel()
	m := rig.NewMachine(t)
	const installed = "find /run/overlay/usr/upper/local ! -type d"
	m.Put("/run/root/go", "#!/bin/sh\necho root has no go >&2; exit 127\n")
	m.InClone("make build; chmod +x /run/root/go; umask 077; PATH=/run/root:$PATH make install")
	rig.Equal(t, m.Sh("find /run/overlay/usr/upper/local -mindepth 1 ! -perm -o=r"), "")
	doesMainJob(m, "/usr/local")
	hasNotices(m, "/usr/local/bin/autoban", "/usr/local/share/doc/autoban/copyright")

	before := m.Sh("cat /etc/autoban/autoban.conf")
	m.InClone("make install; make install DESTDIR='/run/a stage' PREFIX=/opt/autoban")
	rig.Contains(t, m.Sh("cat '/run/a stage/opt/autoban/lib/systemd/system/autoban.service'"), "ExecStart=/opt/autoban/bin/autoban run")
	rig.Contains(t, m.Sh(installed), "bin/autoban", "autoban.8.gz")
	m.InClone("make uninstall; make uninstall DESTDIR='/run/a stage' PREFIX=/opt/autoban")
	rig.Equal(t, m.Sh(installed+"; find '/run/a stage' ! -type d"), "")
	rig.Equal(t, m.Sh("cat /etc/autoban/autoban.conf"), before)
}

// bootSystemd boots the machine's own systemd in a container named os, which shares its /etc, /usr and /var.
func bootSystemd(m *rig.Machine, dockerFlags string) {
	m.T.Helper()
	m.Sh(`: >/etc/fstab
		mkdir -p root/tmp root/root; cp -P /bin /sbin /lib* root; tar -C root -c . | docker import - os
		docker run -d --name os ` + dockerFlags + ` --cgroupns private --stop-signal SIGRTMIN+3 -e container=docker \
			--cap-add SYS_ADMIN --cap-add NET_ADMIN --cap-add DAC_READ_SEARCH --security-opt apparmor=unconfined \
			--tmpfs /run -v /usr:/usr -v /etc:/etc -v /var:/var os sh -ec '
			umount -R /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; exec /lib/systemd/systemd'`)
	m.Until(guest("systemctl is-active multi-user.target"), "active")
}

// guest makes a script run in that container.
func guest(script string) string { return "docker exec -i os sh -e <<'END'\n" + script + "\nEND" }

func TestPackageUnderSystemd(t *testing.T) {
	t.Parallel()
	m, deb := rig.NewEngine(t), debFile(t)
	const byFile, byJournal, bystander = "203.0.113.5", "203.0.113.6", "203.0.113.7"
	clients := m.Clients(byFile, byJournal, bystander)
	m.Sh("cp " + deb + " /var/autoban.deb")
	bootSystemd(m, "-p 9838:9838")
	rig.Equal(t, m.Sh(guest("dpkg -i /var/autoban.deb >&2; systemctl is-active autoban")), "active\n")

	m.Put("/etc/autoban/autoban.conf", `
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
	m.Put("/etc/blocklistd.conf", "ssh stream * * * 3 1h\n")
	m.Sh(guest("install -o nobody -m 600 /dev/null /var/log/auth.log; systemctl reload autoban"))
	m.Until(guest("journalctl -u autoban; test -S /run/blocklistd.sock"), "reloaded")
	clients.AssertReaches("tcp", byFile, rig.Server4, 9838)
	// The failures go on, since a reload waits only so long for its sources to start.
	m.Until(rig.LogFailuresScript(byFile)+"; "+guest(rig.SSHDFailuresScript("", byJournal)+" | systemd-cat -t sshd; autoban list jail"), byFile+" "+byJournal)
	m.Until(guest("iptables -S OUTPUT"), byFile)
	rig.Contains(t, m.Sh(guest("systemctl show autoban -p Type -p WatchdogUSec -p NRestarts")), "Type=notify", "WatchdogUSec=1min", "NRestarts=0")

	checkHasTheUnitsLimits(m, guest)

	// A reboot. This unit stands where a network manager does, and notes who is jailed as it starts.
	m.Put("/etc/systemd/system/net.service", "[Unit]\nDefaultDependencies=no\nAfter=network-pre.target\nBefore=sysinit.target\n"+
		"[Service]\nType=oneshot\nExecStart=/bin/sh -c 'nft list set ip autoban jail >/run/jailed'\n[Install]\nWantedBy=sysinit.target\n")
	m.Sh(guest("systemctl enable net.service"))
	m.Sh("docker restart -t 60 os")
	m.Until(guest("systemctl is-active multi-user.target"), "active")
	rig.Contains(t, m.Sh(guest("cat /run/jailed")), byFile, byJournal)
	clients.AssertReaches("tcp", bystander, rig.Server4, 9838)
	clients.AssertDropped("tcp", byFile, rig.Server4, 9838)
	clients.AssertDropped("tcp", byJournal, rig.Server4, 9838)
	m.Fails(guest("dpkg -r autoban; systemctl is-active autoban"), "inactive")
}

// checkHasTheUnitsLimits follows the advice of check until the daemon gets into a Redis on another user's socket.
func checkHasTheUnitsLimits(m *rig.Machine, guest func(string) string) {
	const (
		limits  = "ok   systemd unit: everything is tried as autoban.service allows: as user 0, with CAP_DAC_READ_SEARCH CAP_NET_ADMIN CAP_NET_RAW"
		refused = "FAIL redis /run/r/sock"
		cure    = "SupplementaryGroups=nogroup"
	)
	m.Sh(guest(`cp /etc/autoban/autoban.conf /run; install -d -o nobody /run/r
		systemd-run --unit r -p User=nobody redis-server --port 0 --save '' --dir /run/r --unixsocket /run/r/sock --unixsocketperm 700
		printf '\n[redis]\nurl = unix:///run/r/sock\n' >>/etc/autoban/autoban.conf`))
	m.Until(guest("redis-cli -s /run/r/sock ping"), "PONG")
	m.Fails(guest("systemctl reload autoban; autoban check"), limits+", and with the daemon's view", refused, "unixsocketperm 770", cure)
	m.Until(guest("journalctl -u autoban"), cure)
	m.Fails(guest("cp /etc/autoban/autoban.conf /tmp; autoban check -c /tmp/autoban.conf"), "cannot see /tmp/autoban.conf", refused)
	m.Fails(guest("cat /etc/autoban/autoban.conf | autoban check -c /dev/stdin"), limits, refused)
	m.Fails(guest("AUTOBAN_NFTABLES_STATEFILE=/var/lib/autoban.nft autoban check"), "FAIL state file", "ReadWritePaths=")
	m.Fails(guest("systemctl stop autoban; autoban check"), limits, "the daemon is not running", refused)

	// An edit to the unit does nothing for a daemon that is running.
	m.Sh(guest("chmod 770 /run/r/sock; systemctl start autoban"))
	m.Put("/etc/systemd/system/autoban.service.d/redis.conf", "[Service]\n"+cure+"\n")
	m.Fails(guest("systemctl daemon-reload; autoban check"), refused, cure)
	rig.Contains(m.T, m.Sh(guest("systemctl stop autoban; autoban check")), "ok   redis")
	m.Until(guest("systemctl start autoban; autoban check"), "nodes that are up: 1 of 1")
	m.Sh(guest("systemctl stop r; cp /run/autoban.conf /etc/autoban"))
}

func TestSampleConfiguration(t *testing.T) {
	t.Parallel()
	sample, err := os.ReadFile("container/autoban.conf")
	rig.Check(t, err)
	n := rig.NewNode(t)
	n.Configure(string(sample))
	n.Autoban("check")
	n.Daemon().AwaitLog(`sources=""`)

	uncommented := regexp.MustCompile(`(?m)^;(\S)`).ReplaceAllString(string(sample), "$1")
	uncommented = strings.Replace(uncommented, "\nenabled = no\n", "\n", 1)
	c, err := modules.Parse(n.Path("autoban.conf"), uncommented, nil)
	rig.Check(t, err)
	rig.Equal(t, strings.Join(c.Warnings, "\n"), "")
	rig.Equal(t, [3]int{len(modules.All[modules.AMI](c)), len(modules.All[modules.Log](c)), len(modules.All[modules.Journal](c))}, [3]int{1, 2, 1})
	if c.Policies[0].TrustTime == 0 {
		t.Error("the sample does not recommend trusttime")
	}
}
