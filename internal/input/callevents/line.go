package callevents

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/manager"
)

// replyTime is the most that Asterisk may take to answer.
const replyTime = 10 * time.Second

// A line is a connection that carries only call events, and the actions on calls. It belongs to one goroutine.
type line struct {
	conn   *manager.Conn
	parser parser
	buffer []byte
	heard  time.Time

	mayEnd bool // the user has write = call

	events  []event // that have come and are not yet handled
	secret  string  // begins each ActionID, so that no caller can make up a reply
	actions int
	replies map[int]reply
}

func connect(ctx context.Context, user manager.User) (*line, error) {
	conn, err := user.Login(ctx, "call")
	if err != nil {
		return nil, err
	}
	l := &line{conn: conn, buffer: make([]byte, 64<<10), secret: rand.Text() + "-"}
	l.parser = parser{onEvent: func(e event) { l.events = append(l.events, e) }, onReply: l.takeReply}
	replies, err := l.ask("Action: ListCommands") // It lists only what the user may do.
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	l.mayEnd = slices.Contains(replies[0].keys, "Hangup") && slices.Contains(replies[0].keys, "Getvar")
	if err := l.checkFunction(); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return l, nil
}

// checkFunction fails if Asterisk cannot be asked about a call. It answers for a function that it lacks with an empty value.
func (l *line) checkFunction() error {
	if !l.mayEnd {
		return nil
	}
	replies, err := l.ask("Action: Getvar\r\nVariable: CHANNEL(state)")
	if err == nil && replies[0].success && replies[0].value == "" {
		return errors.New("cannot ask Asterisk about a call: load its module func_channel.so")
	}
	return err
}

func (l *line) takeReply(r reply) {
	number, ours := strings.CutPrefix(r.id, l.secret)
	if n, err := strconv.Atoi(number); ours && err == nil && l.replies != nil {
		l.replies[n] = r
	}
}

// read reports whether anything came in time.
func (l *line) read(until time.Time) (bool, error) {
	_ = l.conn.SetReadDeadline(until)
	n, err := l.conn.Read(l.buffer)
	if n > 0 {
		l.heard = time.Now()
		_, _ = l.parser.Write(l.buffer[:n])
	}
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return false, manager.Lost(err)
	}
	return err == nil, nil
}

// send sends actions in one write, and does not wait for their replies.
func (l *line) send(actions ...string) error {
	var text strings.Builder
	for _, action := range actions {
		l.actions++
		fmt.Fprintf(&text, "%s\r\nActionID: %s%d\r\n\r\n", action, l.secret, l.actions)
	}
	_ = l.conn.SetWriteDeadline(time.Now().Add(replyTime))
	if _, err := io.WriteString(l.conn, text.String()); err != nil {
		return manager.Lost(err)
	}
	return nil
}

// ask returns a reply for each action. Events that come meanwhile wait their turn.
func (l *line) ask(actions ...string) (replies []reply, err error) {
	l.replies = map[int]reply{}
	defer func() { l.replies = nil }()
	first := l.actions + 1
	if err := l.send(actions...); err != nil {
		return nil, err
	}
	for until := time.Now().Add(replyTime); l.replies[l.actions].id == ""; {
		if came, err := l.read(until); err != nil {
			return nil, err
		} else if !came {
			return nil, errors.New("connection lost: Asterisk does not answer")
		}
	}
	for n := first; n <= l.actions; n++ {
		replies = append(replies, l.replies[n])
	}
	return replies, nil
}

// A question asks for a variable or a function of a channel.
type question struct{ id, variable string }

// get returns Asterisk's own word for each question. A reply is no success if there is no such channel.
func (l *line) get(questions ...question) (replies []reply, err error) {
	const most = 200 // Asterisk drops a client that writes for long and does not read.
	for some := range slices.Chunk(questions, most) {
		var actions []string
		for _, q := range some {
			if !isID(q.id) {
				q.id = "none"
			}
			actions = append(actions, "Action: Getvar\r\nChannel: "+q.id+"\r\nVariable: "+q.variable)
		}
		more, err := l.ask(actions...)
		if err != nil {
			return nil, err
		}
		replies = append(replies, more...)
	}
	return replies, nil
}

// hangUp ends channels, in their order.
func (l *line) hangUp(ids ...string) error {
	var actions []string
	for _, id := range ids {
		if isID(id) {
			actions = append(actions, "Action: Hangup\r\nChannel: "+id)
		}
	}
	return l.send(actions...)
}

// channels returns the ID of each that there is, and perhaps of others.
func (l *line) channels() (ids []string, err error) {
	l.parser.onID = func(id string) { ids = append(ids, id) }
	defer func() { l.parser.onID = nil }()
	_, err = l.ask("Action: Status", "Action: Ping") // A caller could make up the end of the list, but not the reply after it.
	slices.Sort(ids)
	return slices.Compact(ids), err
}
