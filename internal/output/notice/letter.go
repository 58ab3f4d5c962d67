package notice

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/template"
)

// message returns the whole mail. Names has one for each listed jailing, or "".
func (d *digest) message(from *mail.Address, to, names []string) []byte {
	var b bytes.Buffer
	for _, header := range [][2]string{
		{"From", from.String()},
		{"To", strings.Join(to, ",\r\n ")},
		{"Subject", mime.QEncoding.Encode("utf-8", titled(d.subject()))},
		{"Date", time.Now().Format(time.RFC1123Z)},
		{"Message-ID", "<" + rand.Text() + "@" + hostname() + ">"},
		{"Auto-Submitted", "auto-generated"},
		{"MIME-Version", "1.0"},
		{"Content-Type", "text/plain; charset=utf-8"},
		{"Content-Transfer-Encoding", "quoted-printable"},
	} {
		fmt.Fprintf(&b, "%s: %s\r\n", header[0], header[1])
	}
	b.WriteString("\r\n")
	body := quotedprintable.NewWriter(&b)
	d.write(body, names)
	_ = body.Close() // It writes to memory.
	return b.Bytes()
}

func (d *digest) write(w io.Writer, names []string) {
	line := func(label, value string) {
		if value != "" {
			fmt.Fprintf(w, "  %-9s %s\n", label+":", template.Plain(value))
		}
	}
	for _, a := range d.alerts {
		fmt.Fprintln(w, a.Headline)
		line("time", stamp(a.time))
		line("policy", a.Policy)
		if a.Addr.IsValid() {
			line("address", addrlist.Format(a.Addr))
		}
		line("account", a.Account)
		line("detail", a.Detail)
		if advice := a.advice(); advice != "" {
			fmt.Fprintln(w, " ", advice)
		}
		fmt.Fprintln(w)
	}
	for _, n := range d.full {
		fmt.Fprintf(w, "Policy %s has reached maxjailed, at %s.\n"+
			"Those in its jail stay. Nobody more is jailed until there is room.\n"+
			"So many sources may mean that their addresses are forged.\n\n", n.Field("policy"), stamp(n.Time))
	}
	for i, n := range d.listed {
		fmt.Fprintln(w, n.headline())
		line("name", names[i])
		line("time", stamp(n.Time))
		for _, field := range []string{"until", "port", "failures", "source", "reason", "account"} {
			if !n.Harmless || field != "until" {
				line(field, n.Field(field))
			}
		}
		if advice := n.customerAdvice(); advice != "" {
			fmt.Fprintln(w, " ", advice)
		}
		fmt.Fprintln(w)
	}
	if more := d.jailings - len(d.listed); more > 0 {
		fmt.Fprintf(w, "And %d more: see autoban show, or the log.\n", more)
	}
}

// lookUp fills names from reverse DNS. It gives up after two seconds, because an attacker may run the name server.
func lookUp(ctx context.Context, notices []*Notice, names []string) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(16)
	for i, n := range notices {
		group.Go(func() error {
			if found, _ := net.DefaultResolver.LookupAddr(ctx, n.Event.Addr.String()); len(found) > 0 {
				names[i] = strings.TrimSuffix(found[0], ".")
			}
			return nil
		})
	}
	_ = group.Wait()
}
