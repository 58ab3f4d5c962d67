// Package enforce copies bans to another firewall: a set in the user's nftables rules, an ipset, or a pair of commands.
// It owns the ledger files, and the entries that it has put into those targets. Package modules runs one Enforcer
// for each target, in the daemon or once for a command.
//
// The jails still decide who is banned and for how long. A verdict or a timer only says which source to look at.
// The jailView reads from the kernel who should be banned, the ledger remembers who was, and the reconciler has
// a backend make up the difference. In this package a source is always an address or an IPv6 network.
package enforce

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"path/filepath"
	"time"

	"autoban/internal/base/template"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/nftstate"
)

// Outcomes are the verdicts that an Enforcer must hear.
var Outcomes = []judge.Outcome{judge.Jailed, judge.Adopted, judge.Added, judge.Deleted}

// A Target is what does the dropping: one of Set, IPSet and Ban. Policies that name equal ones share it.
type Target struct {
	Set   string `json:"set,omitempty"` // family, table and set
	IPSet string `json:"ipset,omitempty"`
	IPv6  bool   `json:"ipv6,omitempty"` // of either set

	Ban    string `json:"ban_command,omitempty"`
	Unban  string `json:"unban_command,omitempty"`
	Policy string `json:"policy,omitempty"` // if the commands say {policy}, and so differ for each
}

// String names the target, without the arguments of a command: they may hold a secret.
func (t Target) String() string {
	family := "4"
	if t.IPv6 {
		family = "6"
	}
	if t.Set != "" {
		return "set" + family + " " + t.Set
	} else if t.IPSet != "" {
		return "ipset" + family + " " + t.IPSet
	}
	var program string
	if ban, _ := template.ParseCommand(t.Ban); len(ban) > 0 {
		program = filepath.Base(ban[0].Fill(func(string) string { return "ip" }))
	}
	return "ban_command " + program + " " + t.id()[:6]
}

func (t Target) id() string {
	text, _ := json.Marshal(t) // It has only strings and a flag.
	return fmt.Sprintf("%.8x", sha256.Sum256(text))
}

// DefaultTimeout is how long a command may take, unless the configuration says otherwise.
const DefaultTimeout = 30 * time.Second

// An Enforcer keeps a target in step with the jails of some policies. With none, it releases all that it
// has banned, and is done.
type Enforcer struct {
	Target
	Policies []string
	Check    string // a command that succeeds if a ban is in force
	Timeout  time.Duration

	newUnban    string // the configuration's, to be tried if that of the Target fails
	mustRelease bool   // a single run fails if a ban stays in force
	endedOnly   bool   // it bans nobody, and releases only the bans whose time is over

	// A Handover sets these.
	released  *step   // it has let go of the policies that have left it
	after     []*step // the releases that could undo its bans
	filled    *step   // it holds all of its bans
	offenders map[netip.Prefix]netip.Addr
}

// An Env is what enforcers need from the program that runs them.
type Env struct {
	Ruleset nftstate.Ruleset
	Ledgers string // a directory
	// Intact reports whether the tables are complete. Those that are being restored lack some sentences.
	Intact func(*nftstate.Table) (bool, error)
	// Apply frees a source that the user has deleted from the target.
	Apply func(context.Context, bans.Change) (bans.Result, error)
	// TakesOver says that a single run must not wait for the ledger, whose holder hangs.
	TakesOver bool
	// Reloaded says that the daemon has run all along, so that new tables are no sign of a reboot.
	Reloaded bool
	Log      *slog.Logger
	// Report, if it is not nil, is told whether the target is up to date.
	Report func(fault error)
}

// Run works until the context ends. With no feed, it returns once it has brought the target up to date.
func (e Enforcer) Run(ctx context.Context, env Env, feed *judge.Feed) error {
	defer e.released.finish()
	for {
		if err := e.runWithLedger(ctx, env, feed); !errors.Is(err, errLedgerTaken) {
			return err
		}
	}
}

// errLedgerTaken says that a command has done the work while the daemon hung, so that the ledger must be read anew.
var errLedgerTaken = errors.New("another process has taken the ledger")

func (e Enforcer) runWithLedger(ctx context.Context, env Env, feed *judge.Feed) error {
	table, err := nftstate.Open(env.Ruleset)
	if err != nil {
		return err
	}
	defer table.Close()
	log := env.Log.With("enforcer", e.String())
	ledger, err := openLedger(ctx, env.Ledgers, e.Target, log, feed != nil || env.TakesOver)
	if err != nil {
		return err
	}
	defer ledger.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &reconciler{
		Enforcer: e, ctx: ctx, table: table, env: env, log: log, ledger: ledger, calls: make(chan func()),
		view: newJailView(e, table, env.Intact, feed),
	}
	if e.endedOnly {
		r.keepRunningBans()
	}
	err = r.work()
	if err == nil && feed == nil && ctx.Err() != nil {
		return fmt.Errorf("stopped before all bans were passed on: %w", ctx.Err())
	}
	return err
}

// Probe looks at the target and changes nothing. It returns a few words on what it found.
func (e Enforcer) Probe(ruleset nftstate.Ruleset) (found string, err error) {
	if e.Ban != "" {
		return probeCommands(e)
	}
	table, err := nftstate.Open(ruleset)
	if err != nil {
		return "", err
	}
	defer table.Close()
	var networks bool
	if e.Set != "" {
		var set *nftstate.UserSet
		if set, err = openUserSet(table, e.Target); err == nil {
			networks = set.Intervals
		}
	} else {
		networks, err = probeIPSet(e.Target)
	}
	if e.IPv6 && !networks && ruleset.IPv6Bits < 128 {
		return "it holds no networks, so only the address that failed is dropped; " +
			"give it flags interval (an ipset: type hash:net), or set ipv6prefix = 128", err
	}
	return "it is there, and of the right type", err
}
