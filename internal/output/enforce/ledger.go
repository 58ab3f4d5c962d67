package enforce

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/safefile"
	"autoban/nftstate"
)

// A ledger remembers the bans that one target has from us, across restarts. Its file is a header and then a
// line for each change, so that a ban costs one short write. An open ledger holds a lock, so that only one
// process works on a target at a time. Only the reconciler's goroutine uses it.
type ledger struct {
	header
	bans map[netip.Prefix]ban // by source

	path    string
	log     *slog.Logger
	unlock  func()
	file    safefile.LogFile // Its File is nil if there is none to write to.
	lines   int
	pending []byte
	failing bool // the file lacks some changes
}

const ledgerVersion = 1

type header struct {
	Version int    `json:"version"`
	Target  Target `json:"target"`
	Epoch   string `json:"epoch"`
	// Policies are those whose bans it may hold. The first release did not note them.
	Policies []string `json:"policies,omitempty"`
}

// A ban is what a target has, or should have, for a source. One with no Net is a release.
type ban struct {
	Source netip.Prefix      `json:"source"`
	Net    netip.Prefix      `json:"net,omitzero"`
	Until  time.Time         `json:"until,omitzero"`
	Fields map[string]string `json:"fields,omitempty"`
	// Offender is the address that failed, if the source is a network. The kernel does not keep it.
	Offender netip.Addr `json:"offender,omitzero"`
	// Doubtful marks a ban that may not be in force. It is applied again if it is still wanted, and else released.
	Doubtful bool `json:"doubtful,omitempty"`
	// Releasing marks a doubtful ban whose release has begun. That is tried once more before any new ban.
	Releasing bool `json:"releasing,omitempty"`
	// Stuck marks a ban that was known to be in force when its release failed.
	Stuck bool `json:"stuck,omitempty"`
}

// offender also knows the first release's bans, which name the address that failed only where it stands in for its network.
func (b ban) offender() netip.Addr {
	if !b.Offender.IsValid() && b.Net != b.Source {
		return b.Net.Addr()
	}
	return b.Offender
}

func ledgerName(t Target) string { return t.id() + ".jsonl" }

// lockTime is how long the daemon waits for a ledger. Its holder may be suspended, or waiting for a slow command.
const lockTime = time.Second

// openLedger waits for the ledger's lock. If urgent, it takes the ledger from a holder that is slow to let go.
// If the file cannot be opened, the ledger is kept in memory only.
func openLedger(ctx context.Context, dir string, target Target, log *slog.Logger, urgent bool) (*ledger, error) {
	l := &ledger{
		header: header{Version: ledgerVersion, Target: target}, bans: map[netip.Prefix]ban{},
		path: filepath.Join(dir, ledgerName(target)), log: log,
	}
	_ = os.MkdirAll(filepath.Dir(dir), 0o755)
	_ = os.Mkdir(dir, 0o700)
	patience := ctx
	if urgent {
		var cancel context.CancelFunc
		patience, cancel = context.WithTimeout(ctx, lockTime)
		defer cancel()
	}
	// The lock is a file of its own, because each rewrite replaces the ledger. Failing to make it must not stop bans.
	l.unlock, _ = safefile.Lock(patience, filepath.Join(dir+".locks", target.id()))
	if ctx.Err() != nil {
		l.close()
		return nil, ctx.Err()
	}
	if err := l.reopen(); err != nil {
		l.warnUnwritable(err)
		return l, nil
	}
	found, damaged := readLedger(l.file, l.bans)
	if found.Version > ledgerVersion {
		l.close()
		return nil, fmt.Errorf("%s is %w: upgrade, or move it away", l.path, nftstate.ErrNewerFormat)
	} else if damaged > 0 {
		log.Warn("some lines of the ledger are damaged, and the bans in them are forgotten", "file", l.path, "lines", damaged)
	}
	l.Epoch = found.Epoch
	l.Policies = found.Policies
	l.rewrite()
	return l, nil
}

// reopen opens the file that is now at the ledger's path. It refuses a symbolic link.
func (l *ledger) reopen() (err error) {
	_ = l.file.Close() // A nil file only returns an error.
	l.file, err = safefile.Log{Path: l.path, NoFollow: true}.Open()
	return err
}

// readLedger reads all that it can, or only the header if bans is nil. It counts the lines that it cannot.
func readLedger(r io.Reader, bans map[netip.Prefix]ban) (h header, damaged int) {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, 1<<20)
	if lines.Scan() && json.Unmarshal(lines.Bytes(), &h) != nil {
		damaged++
	}
	for bans != nil && lines.Scan() {
		var b ban
		switch err := json.Unmarshal(lines.Bytes(), &b); {
		case err != nil || !b.Source.IsValid():
			damaged++
		case b.Net.IsValid():
			bans[b.Source] = b
		default:
			delete(bans, b.Source)
		}
	}
	return h, damaged
}

// peekLedger reads a ledger that someone else may have open.
func peekLedger(dir string, target Target) (h header, bans map[netip.Prefix]ban) {
	f, err := os.Open(filepath.Join(dir, ledgerName(target)))
	if err != nil {
		return h, nil
	}
	defer f.Close()
	bans = map[netip.Prefix]ban{}
	h, _ = readLedger(f, bans)
	return h, bans
}

// taken reports whether someone who would not wait for the lock has replaced the file.
func (l *ledger) taken() bool {
	ours, err := l.file.Stat()
	if err != nil {
		return false
	}
	present, err := os.Stat(l.path)
	return err == nil && !os.SameFile(ours, present)
}

func (l *ledger) setPolicies(policies []string) {
	if !slices.Equal(policies, l.Policies) {
		l.Policies = policies
		l.rewrite()
	}
}

// targetsIn lists the targets that have a ledger. A ledger names commands to run, so one that another user could write is skipped.
func targetsIn(dir string) (targets []Target) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !entry.Type().IsRegular() {
			continue
		}
		f, err := os.Open(filepath.Join(dir, entry.Name()))
		if err != nil {
			continue
		}
		if info, err := f.Stat(); err == nil && info.Mode()&0o022 == 0 && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() {
			if h, _ := readLedger(f, nil); h.Version == ledgerVersion && ledgerName(h.Target) == entry.Name() {
				targets = append(targets, h.Target)
			}
		}
		_ = f.Close()
	}
	return targets
}

// epoch changes with a reboot, a new network namespace, and the loss of autoban's tables.
func epoch(tables nftstate.Identity) string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, _ := os.Readlink("/proc/self/ns/net")
	var cookie uint64 // Unlike a namespace's name, it is never used again. It came with Linux 5.14.
	if fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		cookie, _ = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
		_ = unix.Close(fd)
	}
	return fmt.Sprintf("%s %s %d %d", strings.TrimSpace(string(boot)), namespace, cookie, tables)
}

// setEpoch notes the present epoch. If it changed while the daemon was not running, every ban becomes doubtful.
func (l *ledger) setEpoch(epoch string, unwatched bool) {
	if epoch == l.Epoch {
		return
	}
	for source, b := range l.bans {
		b.Doubtful = b.Doubtful || unwatched
		b.Stuck = b.Stuck && !unwatched
		l.bans[source] = b
	}
	l.Epoch = epoch
	l.rewrite()
}

// put records a ban or a release. It reaches the file with the next flush.
func (l *ledger) put(b ban) {
	if b.Net.IsValid() {
		l.bans[b.Source] = b
	} else if _, held := l.bans[b.Source]; held {
		delete(l.bans, b.Source)
	} else {
		return
	}
	line, _ := json.Marshal(b)
	l.pending = append(append(l.pending, line...), '\n')
	l.lines++
}

func (l *ledger) forget(source netip.Prefix) { l.put(ban{Source: source}) }

func (l *ledger) flush() {
	if len(l.pending) == 0 {
		return
	}
	if l.file.File != nil {
		if _, err := l.file.Append(l.pending); err != nil {
			l.warnUnwritable(err)
		} else if l.failing || l.lines > 2*len(l.bans)+1000 {
			l.rewrite()
		}
	}
	l.pending = nil
}

// rewrite replaces the file by one with a line for each ban.
func (l *ledger) rewrite() {
	l.lines = len(l.bans)
	l.pending = nil
	if l.file.File == nil || l.taken() {
		return
	}
	err := safefile.Replace(l.path, safefile.Private, func(w io.Writer) error {
		buffer := bufio.NewWriter(w)
		out := json.NewEncoder(buffer)
		_ = out.Encode(l.header) // Flush repeats any error.
		for _, b := range l.bans {
			_ = out.Encode(b)
		}
		return buffer.Flush()
	})
	if err == nil {
		err = l.reopen()
	}
	if err != nil {
		l.warnUnwritable(err)
		return
	}
	l.failing = false
}

func (l *ledger) warnUnwritable(err error) {
	if !l.failing {
		l.log.Warn("cannot write the ledger: bans go on, but a restart or reload would forget which to release", "error", err)
	}
	l.failing = true
}

func (l *ledger) discard() { _ = os.Remove(l.path) }

func (l *ledger) close() {
	l.flush()
	_ = l.file.Close()
	l.unlock()
}
