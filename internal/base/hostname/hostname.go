// Package hostname resolves host names, and remembers their last addresses.
// A Cache owns the file that keeps them. The daemon and the commands call it for whitelisted names and Asterisk's
// peers.
package hostname

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// The services whose SRV records a Name can follow.
const (
	SIP = "sip"
	IAX = "iax"
)

var srvPrefixes = map[string][]string{
	SIP: {"_sip._udp.", "_sip._tcp.", "_sips._tcp."},
	IAX: {"_iax._udp."},
}

// A Name is a host. With a Service it also stands for the targets of that service's SRV records.
type Name struct {
	Host    string `json:"host"`
	Service string `json:"service,omitempty"`
}

// New returns a name in the one spelling that the cache knows.
func New(host, service string) Name { return Name{strings.ToLower(host), service} }

var (
	nameShape = regexp.MustCompile(`(?i)^(\w[\w-]{0,62}\.)*[a-z][\w-]{1,62}\.?$`)
	// These have a name's shape, but are addresses with a slip, such as 192.168.1.lO and 10.0.l.xx.
	addressShape = regexp.MustCompile(`^\d+\.(.*\.)?\d+\.[^.]+\.?$|^\d+\.\d+\.\w{1,3}\.\w{1,3}$`)
)

// Valid reports whether text is a host name, and not an address or a mistyped one.
func Valid(text string) bool {
	return len(text) <= 254 && nameShape.MatchString(text) && !addressShape.MatchString(text)
}

// An Answer is what DNS said of a name. If it has an error, Addrs are the last known ones.
type Answer struct {
	Name  Name
	Addrs []netip.Addr // sorted
	Err   error
}

// Ask resolves names in the background, and changes nothing. The channel closes after the last answer.
func (c *Cache) Ask(ctx context.Context, names []Name) <-chan Answer {
	answers := make(chan Answer, len(names))
	go func() {
		defer close(answers)
		var group errgroup.Group
		group.SetLimit(32)
		for _, name := range names {
			group.Go(func() error {
				answers <- resolve(ctx, name, c.Addrs(name))
				return nil
			})
		}
		_ = group.Wait() // Errors are in the answers.
	}()
	return answers
}

const lookupTime = 15 * time.Second

func resolve(ctx context.Context, name Name, last []netip.Addr) Answer {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	l := lookup{last: last}
	l.host(ctx, name.Host)
	for _, prefix := range srvPrefixes[name.Service] {
		l.service(ctx, prefix+name.Host)
	}
	l.queries.Wait()
	if len(l.found) == 0 {
		return Answer{name, last, cmp.Or(l.fault, errors.New("no such host"))}
	}
	addrs := slices.Concat(l.found, l.kept)
	slices.SortFunc(addrs, netip.Addr.Compare)
	return Answer{Name: name, Addrs: slices.Compact(addrs)}
}

// A lookup is the queries for one name. They run side by side, so that one that hangs starves no other.
type lookup struct {
	last    []netip.Addr
	queries sync.WaitGroup

	mu    sync.Mutex // guards found, kept and fault until the queries have ended
	found []netip.Addr
	kept  []netip.Addr // those of last that an unanswered query might have given
	fault error
}

func (l *lookup) host(ctx context.Context, host string) {
	for network, inFamily := range map[string]func(netip.Addr) bool{"ip4": netip.Addr.Is4, "ip6": netip.Addr.Is6} {
		l.queries.Go(func() {
			addrs, err := net.DefaultResolver.LookupNetIP(ctx, network, host)
			l.note(addrs, err, inFamily)
		})
	}
}

func (l *lookup) service(ctx context.Context, name string) {
	l.queries.Go(func() {
		_, records, err := net.DefaultResolver.LookupSRV(ctx, "", "", name)
		l.note(nil, err, netip.Addr.IsValid)
		for _, record := range records {
			if record.Target != "." { // A dot says that there is no such service.
				l.host(ctx, record.Target)
			}
		}
	})
}

func (l *lookup) note(addrs []netip.Addr, err error, asked func(netip.Addr) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, addr := range addrs {
		addr = addr.Unmap().WithZone("")
		if !addr.IsUnspecified() { // Filtering resolvers answer 0.0.0.0.
			l.found = append(l.found, addr)
		}
	}
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && !dnsErr.IsNotFound {
		l.fault = errors.New(dnsErr.Err)
		for _, addr := range l.last {
			if asked(addr) {
				l.kept = append(l.kept, addr)
			}
		}
	}
}
