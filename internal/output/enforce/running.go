package enforce

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

// A commandRun is one command for one source.
type commandRun struct {
	target  Target
	subject ban // what it bans or releases
	unban   bool

	done chan struct{}
	err  error // set before done is closed
}

// outcome returns what the ledger says once the command has succeeded.
func (c *commandRun) outcome() ban {
	if c.unban {
		return ban{Source: c.subject.Source}
	}
	return c.subject
}

// doubtful returns what the ledger says if nobody knows what the command did.
func (c *commandRun) doubtful() ban {
	b := c.subject
	b.Doubtful, b.Releasing = true, c.unban
	return b
}

// A runList knows which commands are running, and which sources they have just released.
type runList struct {
	mu       sync.Mutex // guards the rest
	running  []*commandRun
	unbanned map[netip.Prefix]int
}

// runs belongs to the process, since a slow command outlives the configuration that started it.
var runs = runList{unbanned: map[netip.Prefix]int{}}

// echoTime is how long the kernel's report of what a command did may take to arrive.
const echoTime = 2 * time.Second

// start does a command's work in the background.
func (l *runList) start(c *commandRun, work func() error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.done = make(chan struct{})
	l.running = append(l.running, c)
	if c.unban {
		l.unbanned[c.subject.Source]++
	}
	go func() {
		c.err = work()
		l.end(c)
	}()
}

func (l *runList) end(c *commandRun) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running = slices.DeleteFunc(l.running, func(other *commandRun) bool { return other == c })
	close(c.done)
	if c.unban {
		time.AfterFunc(echoTime, func() { l.forgetUnban(c.subject.Source) })
	}
}

func (l *runList) forgetUnban(source netip.Prefix) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unbanned[source]--
	if l.unbanned[source] == 0 {
		delete(l.unbanned, source)
	}
}

// of returns the commands that are running for a target.
func (l *runList) of(target Target) []*commandRun {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.running), func(c *commandRun) bool { return c.target != target })
}

// unbans reports whether an unban_command is running for a source, or has just ended.
func (l *runList) unbans(source netip.Prefix) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unbanned[source] > 0
}
