package rig

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"syscall"
)

// Daemon starts autoban run, and returns once its sources have started.
func (n *Node) Daemon(flags ...string) *Process {
	n.T.Helper()
	p := n.Start(n.Command(append([]string{"run"}, flags...)...))
	n.T.Cleanup(func() {
		if log := p.Stderr.String(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
			n.T.Errorf("the daemon crashed:\n%s", log)
		}
	})
	p.AwaitLog("running")
	return p
}

// Reload gives a running daemon a new configuration.
func (n *Node) Reload(daemon *Process, sections ...string) {
	n.T.Helper()
	n.Configure(sections...)
	n.SignalReload(daemon)
}

// SignalReload sends SIGHUP, and returns once the daemon has reloaded.
func (n *Node) SignalReload(daemon *Process) {
	n.T.Helper()
	reloads := func() int { return strings.Count(daemon.Stderr.String(), "msg=reloaded") }
	before := reloads()
	daemon.Signal(syscall.SIGHUP)
	Eventually(n.T, "the daemon has reloaded", func() bool { return reloads() > before })
}

// HTTPGet returns a page that the node serves, or the text of the error.
func (n *Node) HTTPGet(url string) string {
	n.T.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: n.DialContext, DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	Check(n.T, err)
	return string(body)
}

// AwaitMetrics returns the page once it has all of the texts.
func (n *Node) AwaitMetrics(texts ...string) (page string) {
	n.T.Helper()
	for _, text := range texts {
		Eventually(n.T, "the metrics have "+text, func() bool {
			page = n.HTTPGet("http://127.0.0.1:9838/metrics")
			return strings.Contains(page, text)
		})
	}
	return page
}

// AwaitStatus waits until autoban status ends with a code and says all of the texts, and returns what it said.
func (n *Node) AwaitStatus(code int, texts ...string) (out string) {
	n.T.Helper()
	Eventually(n.T, "the status says "+strings.Join(texts, " and "), func() bool {
		r := n.Try("status")
		out = r.Stdout
		return r.Code == code && !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(out, text) })
	})
	return out
}
