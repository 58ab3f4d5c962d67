package bench_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

const (
	manyBans = 100000
	ownAPI   = "http://127.0.0.1:9839"
	peerAPI  = "http://127.0.0.1:8080"
)

// wrkScript asks about 2,000 addresses in turn, of which every tenth is one of the bans of rig.NthSource.
// It prints the answers, the refusals, the failures, the seconds and the p99 in µs.
const wrkScript = `
local requests, turn = {}, 0
function init(args)
  for i = 1, 2000 do
    local n = i * 47
    local addr = string.format("10.%d.%d.%d", math.floor(n / 32768), math.floor(n / 128) % 256, n % 128 * 2 + (i % 10 == 0 and 0 or 1))
    requests[i] = wrk.format("GET", wrk.path .. "?ip=" .. addr, {["X-Api-Key"] = "bench", ["User-Agent"] = "bench/1"})
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(s, latency)
  print("result", s.requests, s.errors.status, s.errors.connect + s.errors.read + s.errors.write, s.duration / 1e6, latency:percentile(99))
end
`

// A wrkRun is on the second core.
type wrkRun struct {
	n       *rig.Node
	process *rig.Process
}

type loadResult struct{ answers, refusals, failures, seconds, p99 float64 }

func (r loadResult) rate() float64 { return r.answers / r.seconds }

func startLoad(n *rig.Node, url string, connections, seconds int, moreScript string) wrkRun {
	return wrkRun{n, n.Start(exec.Command("taskset", "--cpu-list", "1", "wrk", "--threads", "1", "--connections", strconv.Itoa(connections),
		"--duration", strconv.Itoa(seconds), "--timeout", "30", "--script", n.WriteFile("wrk.lua", wrkScript+moreScript), url))}
}

func (l wrkRun) wait() (r loadResult) {
	l.process.Wait()
	_, figures, _ := strings.Cut(l.process.Stdout.String(), "result")
	_, err := fmt.Sscan(figures, &r.answers, &r.refusals, &r.failures, &r.seconds, &r.p99)
	if err != nil || r.failures > 0 || r.answers == 0 {
		l.n.T.Fatalf("wrk: %v: %s%s", err, l.process.Stdout.String(), l.process.Stderr.String())
	}
	return r
}

func onOneCore(cmd *exec.Cmd) *exec.Cmd { return rig.StartedBy(cmd, "taskset", "--cpu-list", "0") }

// autobanServing has some addresses in jail. Its log's offenders come after those.
func autobanServing(b *testing.B, bans int, wrap func(*exec.Cmd) *exec.Cmd) *contender {
	c, log := logReader(b)
	c.Configure(roomy, "[api]\nkey = bench\n[log.ssh]\nfilter = sshd\nfile = "+log)
	c.RunLine("add jail = --for 1d --file " + c.WriteFile("bans", rig.AddressList(bans)))
	c.next = bans
	c.startQuietly(wrap(c.Command("run")))
	return c.warmUp(b, "jail")
}

// crowdsecServing runs CrowdSec's API alone.
func crowdsecServing(b *testing.B, bans int) *contender {
	c, _ := logReader(b)
	for name, content := range crowdsecFiles {
		c.WriteFile(name, strings.ReplaceAll(strings.ReplaceAll(content, "DIR", c.Dir), "log_level: info", "log_level: error"))
	}
	programs := rig.Made(b, "crowdsec/usr/bin")
	cscli := func(args ...string) *exec.Cmd {
		return exec.Command(programs+"/cscli", append([]string{"-c", c.Path("config.yaml")}, args...)...)
	}
	must := func(args ...string) {
		if r := c.Run(cscli(args...)); r.Code != 0 {
			b.Fatalf("cscli %v: %s", args, r.Stderr)
		}
	}
	must("machines", "add", "bench", "--auto")
	must("bouncers", "add", "bench", "--key", "bench")
	c.startQuietly(onOneCore(exec.Command(programs+"/crowdsec", "-c", c.Path("config.yaml"), "-no-cs")))
	rig.Eventually(b, "CrowdSec answers", func() bool { return c.Run(cscli("lapi", "status")).Code == 0 })
	for part := range slices.Chunk(strings.Fields(rig.AddressList(bans)), 10000) {
		must("decisions", "import", "--duration", "24h", "--input", c.WriteFile("bans.csv", "value\n"+strings.Join(part, "\n")+"\n"))
	}
	return c
}

func (c *contender) printLookups(b *testing.B, name, url string) loadResult {
	before := processorTime(b, c.process)
	r := startLoad(c.Node, url, 8, 5, "").wait()
	each := (processorTime(b, c.process) - before) / r.answers
	fmt.Printf("  %-44s %10.0f requests/s (p99 %.0f µs, %.0f µs of processor time each)\n", name, r.rate(), r.p99, each)
	return r
}

// printPolls starts a bouncer, and returns the median time of its polls with nothing new.
func (c *contender) printPolls(b *testing.B, name, api string, bans, polls int) float64 {
	client := http.Client{Transport: &http.Transport{DialContext: c.DialContext}}
	defer client.CloseIdleConnections()
	poll := func(query string) (decisions int, took time.Duration) {
		request, err := http.NewRequest(http.MethodGet, api+"/v1/decisions/stream"+query, nil)
		rig.Check(b, err)
		request.Header = http.Header{"X-Api-Key": {"bench"}, "User-Agent": {"bench/1"}}
		began := time.Now()
		response, err := client.Do(request)
		rig.Check(b, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		rig.Check(b, err)
		rig.Equal(b, response.StatusCode, http.StatusOK)
		return strings.Count(string(body), `"value"`), time.Since(began)
	}
	var first time.Duration
	for told := 0; told < bans; {
		decisions, took := poll("?startup=true")
		told, first = decisions, first+took
		if first > rig.Patience {
			b.Fatalf("%s tells of %d bans", name, told)
		}
	}
	var times rig.Series
	for range polls {
		decisions, took := poll("")
		rig.Equal(b, decisions, 0)
		times = append(times, microseconds(took))
	}
	times.Print(name, "µs")
	fmt.Printf("  %-44s %10.0f ms\n", "  its first poll", microseconds(first)/1000)
	return times.Median()
}

func BenchmarkAPI(b *testing.B) {
	fmt.Println("\nQuestions about one address, with 100,000 bans; the server has one core, and 8 connections ask")
	own, peer := autobanServing(b, manyBans, onOneCore), crowdsecServing(b, manyBans)
	check := own.printLookups(b, "autoban, /check", ownAPI+"/check")
	if share := check.refusals / check.answers; share < 0.09 || share > 0.11 {
		b.Fatalf("%.0f%% were refused, not a tenth", 100*share)
	}
	fmt.Println("    (target: 20,000 requests/s, with a p99 under 2,000 µs)")
	same := own.printLookups(b, "autoban, /v1/decisions?ip=", ownAPI+"/v1/decisions")
	other := peer.printLookups(b, "CrowdSec, /v1/decisions?ip=", peerAPI+"/v1/decisions")
	rig.Equal(b, same.refusals+other.refusals, 0) // Those would be errors.
	printRatio("autoban / CrowdSec", same.rate()/other.rate(), "no target")

	fmt.Println("\nA bouncer's poll with nothing new")
	peer.printPolls(b, "CrowdSec, 100,000 bans", peerAPI, manyBans, 5)
	peer.process.Kill()
	small := autobanServing(b, 10, onOneCore)
	few := small.printPolls(b, "autoban, 10 bans", ownAPI, 10, 5000)
	many := own.printPolls(b, "autoban, 100,000 bans", ownAPI, manyBans, 5000)
	printRatio("100,000 / 10", many/few, "target: 1")
	fmt.Printf("  %-44s %10.0f MB\n", "autoban's peak memory with 100,000", rig.Megabytes(b, own.process, "VmHWM"))
}

func BenchmarkAPIBanLatency(b *testing.B) {
	fmt.Println("\nFrom the tenth failure to the ban, with 100,000 bans, with and without questions to /check")
	c := autobanServing(b, manyBans, func(cmd *exec.Cmd) *exec.Cmd { return cmd })
	var idle, busy, rates rig.Series
	for range 3 {
		idle = append(idle, c.latencies(100)...)
		// Each connection pauses for a millisecond, so that they make about 20,000 requests a second together.
		l := startLoad(c.Node, ownAPI+"/check", 32, 30, "function delay() return 1 end")
		time.Sleep(200 * time.Millisecond)
		busy = append(busy, c.latencies(100)...)
		l.process.Signal(os.Interrupt)
		rates = append(rates, l.wait().rate())
	}
	idle.Print("without", "µs")
	busy.Print("with", "µs")
	rates.Print("  the load", "requests/s")
	printRatio("with / without", busy.Median()/idle.Median(), "target: at most 1.1")
}
