package model_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"

	"autoban/tests/rig"
)

// A step acts on the real nodes and on their models. One that is not possible now does nothing, and returns false.
type step struct {
	kind   string
	weight int
	take   func(*round) bool
}

var modelSteps = []step{
	{"failures", 16, func(r *round) bool { return r.failures(r.main, r.anyPolicy(), oneOf(r, modelSources...)) }},
	{"login", 3, (*round).login},
	{"add", 10, (*round).add},
	{"del", 7, (*round).del},
	{"expiry", 2, (*round).expiry},
	{"nft add", 4, (*round).nftAdd},
	{"nft delete", 6, (*round).nftDelete},
	{"edit", 4, (*round).edit},
	{"reload", 5, (*round).reload},
	{"flush", 5, (*round).flush},
	{"keep a copy", 4, (*round).keepCopy},
	{"load the state file", 4, func(r *round) bool { return r.loadFile(r.stateFile()) }},
	{"load an old copy", 7, func(r *round) bool { return len(r.copies) > 0 && r.loadFile(oneOf(r, r.copies...)) }},
	{"kill -9", 6, (*round).kill},
	{"stop", 2, (*round).stop},
	{"start", 14, (*round).start},
	{"reboot", 3, (*round).reboot},
	{"failures on the peer", 4, func(r *round) bool { return r.failures(r.peer, "", oneOf(r, fleetSources...)) }},
	{"add --fleet", 2, (*round).orderAdd},
	{"del --fleet", 3, (*round).orderDel},
}

func (r *round) anyPolicy() string {
	if r.main.ssh {
		return oneOf(r, "", "", "_ssh")
	}
	return ""
}

func (r *round) anyLength() time.Duration { return oneOf(r, briefTerm, time.Hour, 2*time.Hour, 0) }

func (r *round) anySettings() modelSettings {
	return modelSettings{
		watchTime: oneOf(r, time.Hour, 7*24*time.Hour),
		jailTime:  r.main.jailTime,
		whitelist: oneOf(r, netip.Prefix{}, netip.Prefix{}, oneOf(r, localNets...), oneOf(r, localSources...)),
		ssh:       oneOf(r, true, true, false),
	}
}

// outwait lets the brief terms of some sources end, so that what a step does to them is certain.
func (r *round) outwait(sources ...netip.Prefix) {
	for _, n := range []*modelNode{r.main, r.peer} {
		for s, t := range n.terms {
			if t.brief() && slices.Contains(sources, s.source) {
				time.Sleep(time.Until(t.end.to))
			}
		}
	}
}

// tell changes the model of a node that hears from the fleet, which it does only once its daemon is up.
func (r *round) tell(n *modelNode, source netip.Prefix, change func()) {
	if n.up() {
		change()
	} else {
		r.news[source] = append(r.news[source], change)
	}
}

func (r *round) failures(n *modelNode, policy string, source netip.Prefix) bool {
	if !n.up() {
		return false
	}
	times, other := oneOf(r, 1, 2, 3, 3), r.peer
	if n == r.peer {
		other = r.main
	}
	if n.jailTime == briefTerm && times > 1 {
		// A failure after the one that jails might come after the release.
		times = min(times, modelMaxCount-n.terms[slot{"watch" + policy, source}].failures)
		if n.has("parole"+policy, source) {
			times = 1
		}
	}
	r.outwait(source)
	r.note("%s: %d failures of %s in watch%s", n.name, times, source, policy)
	var events string
	for i := range times {
		events += rig.Failure(hostIn(source), fmt.Sprint(len(r.history), "-", i)) // Trust excuses no new account.
	}
	when := timed(func() { n.report(policy, events) })
	for range times {
		if n.fail(policy, source, when) {
			r.share(other, "jail"+policy, source, n.term("jail"+policy, source))
			break
		}
	}
	return true
}

// share passes a term through Redis, where it may be held up between the reading of the clock and its use.
func (r *round) share(to *modelNode, set string, source netip.Prefix, t term) {
	r.tell(to, source, func() { to.extend(set, source, t.blurred(time.Second)) })
}

func (r *round) login() bool {
	n, policy, source := r.main, r.anyPolicy(), oneOf(r, modelSources...)
	if !n.up() || n.ignores(policy, source) {
		return false
	}
	r.outwait(source)
	r.note("a login of %s for trust%s", source, policy)
	when := timed(func() { n.report(policy, rig.Success(hostIn(source), "100")) })
	n.terms[slot{"trust" + policy, source}] = termOf(when, modelTrustTime)
	return true
}

func lengthFlag(length time.Duration) string {
	if length == 0 {
		return "--for forever"
	}
	return fmt.Sprint("--for ", length)
}

func (r *round) command(n *modelNode, format string, args ...any) period {
	line := fmt.Sprintf(format, args...)
	r.note("%s: autoban %s", n.name, line)
	return timed(func() { n.RunLine(line) })
}

func (r *round) add() bool {
	n, set, net, length := r.main, oneOf(r, "jail", "jail"+r.anyPolicy(), "blacklist", "whitelist"), oneOf(r, localSources...), r.anyLength()
	isList := strings.HasSuffix(set, "list")
	if isList {
		net = oneOf(r, net, net, oneOf(r, localNets...))
	}
	when := r.command(n, "add %s = %s %s", set, net, lengthFlag(length))
	for _, source := range localSources {
		if net.Overlaps(source) {
			if !isList {
				n.remove(source, set)
			}
			n.extend(set, source, termOf(when, length))
		}
	}
	n.enforcersLag = false
	return true
}

func (r *round) del() bool {
	n, net := r.main, oneOf(r, slices.Concat(modelSources, localNets)...)
	sets := oneOf(r, "all", "all", "jail", "jail", "blacklist", "whitelist")
	if len(r.news[net]) > 0 {
		return false
	}
	r.note("autoban del %s = %s", sets, net)
	// It may object that the configuration whitelists the address.
	if result := n.Try("del", sets, "=", net.String()); result.Code != 0 && !n.whitelist.Overlaps(net) {
		r.t.Fatalf("del: %+v", result)
	}
	if sets == "all" {
		n.remove(net)
	} else {
		n.remove(net, sets)
	}
	n.enforcersLag = n.enforcersLag || !n.up() && r.hasBriefTerms()
	return true
}

func (r *round) hasBriefTerms() bool {
	for _, t := range r.main.terms {
		if t.brief() {
			return true
		}
	}
	return false
}

func (r *round) expiry() bool {
	r.note("brief terms end")
	r.outwait(modelSources...)
	return true
}

// nft edits an element. Without a daemon, the edit is only in the kernel until something saves it.
func (r *round) nft(verb, table, set string, source netip.Prefix, options string) period {
	family, key := "ip", source.Addr().String()
	if source.Addr().Is6() {
		family = "ip6"
		if !strings.HasPrefix(set, "jail") {
			key = source.String()
		}
	}
	if table == "filter" {
		family, set = "inet", map[string]string{"ip": "banned4", "ip6": "banned6"}[family]
	}
	script := fmt.Sprintf("%s element %s %s %s { %s %s }", verb, family, table, set, key, options)
	r.note("nft %s", script)
	when := timed(func() { r.main.LoadRules(script) })
	if !r.main.up() {
		r.command(r.main, "save")
		r.main.enforcersLag = true
	}
	return when
}

func (r *round) nftAdd() bool {
	set, source, length := oneOf(r, "jail"+r.anyPolicy(), "blacklist", "whitelist"), oneOf(r, localSources...), r.anyLength()
	if r.main.has(set, source) {
		return false
	}
	r.outwait(source)
	var options string
	if length != 0 {
		options = fmt.Sprintf("timeout %.0fs", length.Seconds())
	} else if set == "whitelist" {
		options = `comment "manual"` // Without that, an old dump brings it back, as if a person had written it there.
	}
	r.main.terms[slot{set, source}] = termOf(r.nft("add", "autoban", set, source, options), length)
	return true
}

func (r *round) nftDelete() bool {
	n, policy, source := r.main, r.anyPolicy(), oneOf(r, modelSources...)
	if !n.has("jail"+policy, source) || !n.up() && slices.Contains(fleetSources, source) {
		return false
	}
	if oneOf(r, true, false) && n.up() && policy == "" && !n.has("whitelist", source) {
		r.outwait(source)
		r.compare()
		time.Sleep(echoTime)
		r.nft("delete", "filter", "", source, "")
		n.remove(source, "jail", "parole")
		return true
	}
	r.nft("delete", "autoban", "jail"+policy, source, "")
	n.remove(source, "jail"+policy)
	return true
}

func (r *round) edit() bool {
	if !r.main.up() {
		return false
	}
	r.main.edit(r.anySettings())
	r.note("edit the configuration: %s", r.main.written)
	return true
}

func (s modelSettings) String() string {
	whitelist, _ := s.whitelist.MarshalText() // It is empty if there is none.
	return fmt.Sprintf("watchtime %s, jailtime %s, whitelist %q, policy ssh %t", s.watchTime, s.jailTime, whitelist, s.ssh)
}

func (r *round) reload() bool {
	if !r.main.up() {
		return false
	}
	if r.main.written == r.main.modelSettings {
		r.edit()
	}
	r.note("reload")
	r.main.blur(timed(r.main.hangUp).length())
	return true
}

// recovering runs something that reports whether it has upset the tables. A daemon has to notice that by itself.
// If none runs, a command or a start sees to them.
func (r *round) recovering(upset func() bool) {
	n := r.main
	if n.up() {
		repairs := func() int { return strings.Count(n.process.Stderr.String(), "they are back") }
		before, began := repairs(), time.Now()
		if upset() {
			rig.Eventually(r.t, "the daemon has repaired the tables", func() bool { return repairs() > before })
		}
		n.blur(max(time.Since(began), 100*time.Millisecond))
		r.compare()
		n.AwaitRepair() // One upset can lead to a second repair.
		return
	}
	upset()
	time.Sleep(oneOf(r, 0, 0, time.Second)) // The tables lie as they are for a while.
	if n.written != n.modelSettings || oneOf(r, true, false) {
		r.start()
	} else {
		n.blur(r.command(n, "list watch").length())
		n.enforcersLag = true
	}
}

func (r *round) flush() bool {
	script := oneOf(r, "flush ruleset\n"+modelFirewall, "flush ruleset\n"+modelFirewall, "delete table ip autoban", "delete table ip6 autoban")
	r.note("nft %s", strings.TrimSuffix(script, "\n"+modelFirewall))
	r.recovering(func() bool { r.main.LoadRules(script); return true })
	return true
}

// A firewallFile is something that the host's firewall may load.
type firewallFile struct {
	name, script string
	dumped       time.Time // zero for a state file
}

func (r *round) stateFile() firewallFile {
	r.main.AwaitSaved("set jail")
	return firewallFile{name: fmt.Sprint("the state file of step ", r.taken+1), script: modelFirewall + r.main.SavedState()}
}

func (r *round) keepCopy() bool {
	file := r.stateFile()
	if oneOf(r, true, true, false) {
		file = firewallFile{fmt.Sprint("the dump of step ", r.taken+1), r.main.DumpRules(), time.Now()}
	}
	r.note("keep %s", file.name)
	r.copies = append(r.copies, file)
	return true
}

func (r *round) loadFile(file firewallFile) bool {
	start := oneOf(r, "flush ruleset\n", "")
	if !r.main.up() && !file.dumped.IsZero() && !rig.UpdatesTimeouts() {
		start = "flush ruleset\n" // Nothing would show that the dump was loaded.
	}
	time.Sleep(time.Until(file.dumped.Add(300 * time.Millisecond))) // A younger dump passes for the live table.
	r.note("nft -f %s, after %q", file.name, start)
	r.recovering(func() bool {
		cmd := exec.Command("nft", "-f", "-")
		cmd.Stdin = strings.NewReader(start + file.script)
		// nft refuses the whole file if one of its networks overlaps a live one.
		result := r.main.Run(cmd)
		if result.Code != 0 && start != "" {
			r.t.Fatalf("nft cannot load it: %s", result.Stderr)
		}
		return result.Code == 0
	})
	return true
}

func (r *round) kill() bool {
	if !r.main.up() {
		return false
	}
	r.note("kill -9")
	r.main.kill()
	r.wentDown()
	return true
}

func (r *round) stop() bool {
	if !r.main.up() {
		return false
	}
	r.note("stop")
	rig.Equal(r.t, r.main.process.Stop(), 0)
	r.main.process = nil
	r.wentDown()
	return true
}

// wentDown leaves no edit waiting, since commands go by the file once there is no daemon.
func (r *round) wentDown() {
	r.main.enforcersLag = false
	if r.main.written != r.main.modelSettings {
		r.start()
	}
}

func (r *round) start() bool {
	n := r.main
	if n.up() {
		return false
	}
	if n.written == n.modelSettings && oneOf(r, true, false, false) {
		n.edit(r.anySettings())
	}
	r.note("start with %s", n.written)
	took := timed(n.start).length()
	for _, changes := range r.news {
		for _, change := range changes {
			change()
		}
	}
	clear(r.news)
	n.blur(took)
	return true
}

func (r *round) reboot() bool {
	n := r.main
	file := oneOf(r, firewallFile{name: "its own table", script: modelFirewall}, r.stateFile(), oneOf(r, append(r.copies, r.stateFile())...))
	r.note("power cut, and a boot at which the firewall loads %s", file.name)
	if n.up() {
		n.kill()
	}
	n.Host = rig.NewHost(r.t)
	n.powerOn()
	r.recovering(func() bool { n.LoadRules(file.script); return true })
	return true
}

func (r *round) orderAdd() bool {
	set, source, length := oneOf(r, "jail", "blacklist"), oneOf(r, fleetSources...), r.anyLength()
	if r.main.has(set, source) || r.peer.has(set, source) {
		return false
	}
	r.outwait(source)
	t := termOf(r.command(r.peer, "add --fleet %s = %s %s", set, source, lengthFlag(length)), length)
	r.share(r.main, set, source, t)
	r.share(r.peer, set, source, t)
	return true
}

func (r *round) orderDel() bool {
	source := oneOf(r, fleetSources...)
	r.command(r.peer, "del --fleet %s", source)
	for _, n := range []*modelNode{r.main, r.peer} {
		r.tell(n, source, func() {
			n.remove(source, "watch", "jail", "parole", "blacklist", "watch_ssh", "jail_ssh", "parole_ssh")
		})
	}
	return true
}
