// Package control is the control socket, by which commands reach the daemon. The daemon owns the Server.
//
// It is an abstract unix socket named after the table. Like the table, it belongs to the network namespace, and it
// goes with the process, so it also keeps a second daemon out. Anyone may ask it for the daemon's health.
//
// Any user can take such a name. So a holder is believed only if it is root or has NET_ADMIN, and a daemon that
// finds the name taken listens on a random spare one, for which clients then look.
//
// For any other request, both ends first prove that they have NET_ADMIN, by sending each other a netlink message:
// the kernel delivers one only from such a sender. A user id would not do, since root in the PBX's container may
// share the network namespace without that right.
package control

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

const (
	// HealthTime is how long the daemon may take to find out whether it is healthy.
	HealthTime = 5 * time.Second
	proofTime  = 3 * time.Second
	answerTime = 20 * time.Second
)

// A client's first line is one of the first two. The third is the answer of a healthy daemon.
const (
	askHealth  = "health\n"
	askRequest = "request\n"
	healthy    = "ok"
)

type request struct {
	Verb string          `json:"verb"`
	Body json.RawMessage `json:"body"`
}

type reply struct {
	Unserved bool            `json:"unserved,omitempty"`
	Error    string          `json:"error,omitempty"`
	Body     json.RawMessage `json:"body,omitempty"`
}

// ErrNotRunning says that no daemon serves the table, or that none has taken the request.
var ErrNotRunning = errors.New("the daemon is not running in this network namespace")

func openNetlink() (*socket.Conn, error) {
	return socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_NETFILTER, "netlink", nil)
}

// proofOf is what a client sends over netlink. It holds for one request to one daemon, so it cannot be passed on.
func proofOf(table string, request []byte) []byte {
	return fmt.Appendf(nil, "%s %x", table, sha256.Sum256(request))
}

// Running reports whether a daemon serves the table, healthy or not.
func Running(table string) bool {
	conn, err := dial(table, "")
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

// Health asks the daemon of a table whether it is deciding, with its tables in place.
func Health(table string) error {
	conn, err := dial(table, "")
	if err != nil {
		return ErrNotRunning
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(2 * HealthTime))
	_, _ = io.WriteString(conn, askHealth) // The first release answers unasked, and may have hung up by now.
	answer, err := bufio.NewReader(io.LimitReader(conn, 4096)).ReadString('\n')
	if err != nil {
		return fmt.Errorf("the daemon does not answer: %w", err)
	}
	answer = strings.TrimSpace(answer)
	if answer != healthy {
		return fmt.Errorf("the daemon says: %q", answer)
	}
	return nil
}

// Ask returns once the daemon has handled a request. After ErrNotRunning the caller can safely do the work itself,
// since neither a daemon that is stuck nor an unprivileged holder of the socket is ever given a request.
func Ask[Answer, Question any](ctx context.Context, table, verb string, question Question) (answer Answer, err error) {
	body, err := json.Marshal(question)
	if err != nil {
		return answer, err
	}
	line, _ := json.Marshal(request{verb, body}) // The body is valid.
	line = append(line, '\n')
	conn, err := dial(table, "")
	if err != nil {
		return answer, ErrNotRunning
	}
	defer conn.Close()
	if err := exchangeProofs(ctx, conn, proofOf(table, line)); err != nil {
		return answer, fmt.Errorf("%w: %w", ErrNotRunning, err)
	}
	deadline, limited := ctx.Deadline()
	if !limited {
		deadline = time.Now().Add(answerTime)
	}
	_ = conn.SetDeadline(deadline)
	var r reply
	_, err = conn.Write(line)
	if err == nil {
		err = json.NewDecoder(conn).Decode(&r)
	}
	switch {
	case err != nil:
		return answer, fmt.Errorf("the daemon has the request, but does not answer: %w", err)
	case r.Unserved:
		return answer, ErrNotRunning
	case r.Error != "":
		return answer, fmt.Errorf("the daemon says: %s", r.Error)
	}
	return answer, json.Unmarshal(r.Body, &answer)
}

// exchangeProofs sends the proof to the netlink port that the daemon names, and waits for its echo.
func exchangeProofs(ctx context.Context, conn net.Conn, proof []byte) error {
	ctx, cancel := context.WithTimeout(ctx, proofTime)
	defer cancel()
	deadline, _ := ctx.Deadline()
	_ = conn.SetDeadline(deadline)
	daemon := &unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	_, _ = io.WriteString(conn, askRequest) // If it fails, so does the read.
	if _, err := fmt.Fscanln(conn, &daemon.Pid); err != nil || daemon.Pid == 0 {
		return errors.New("it names no netlink port")
	}
	netlink, err := openNetlink()
	if err != nil {
		return err
	}
	defer netlink.Close()
	if err := netlink.Sendto(ctx, proof, 0, daemon); err != nil {
		return err
	}
	_, _, err = netlink.Recvfrom(ctx, make([]byte, 1), 0)
	return err
}
