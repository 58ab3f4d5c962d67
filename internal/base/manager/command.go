package manager

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"
)

// A Console runs commands over one connection, which it opens at the first. It needs Asterisk 14 or later, and write = command.
type Console struct {
	User User

	conn *Conn
	in   *bufio.Scanner
}

// Run returns the output of a command, even of one that Asterisk does not know. The first call's context bounds the connection.
func (c *Console) Run(ctx context.Context, command string) (string, error) {
	if strings.ContainsAny(command, "\r\n") {
		return "", fmt.Errorf("the command %q has a line break", command)
	}
	if c.conn == nil {
		conn, err := c.User.Login(ctx, "off")
		if err != nil {
			return "", err
		}
		c.conn, c.in = conn, bufio.NewScanner(conn)
	}
	_ = c.conn.SetDeadline(time.Now().Add(loginTime))
	if _, err := fmt.Fprintf(c.conn, "Action: Command\r\nActionID: command\r\nCommand: %s\r\n\r\n", command); err != nil {
		return "", Lost(err)
	}
	return c.reply()
}

func (c *Console) reply() (string, error) {
	var output strings.Builder
	var ours bool
	var message string
	for c.in.Scan() {
		key, value, _ := strings.Cut(c.in.Text(), ": ")
		switch {
		case key == "ActionID":
			ours = value == "command"
		case !ours:
		case key == "Message":
			message = value
		case key == "Output":
			output.WriteString(value + "\n")
		case key == "" && output.Len() == 0:
			return "", fmt.Errorf("the manager says %.80q", message)
		case key == "":
			return output.String(), nil
		}
	}
	return "", Lost(cmp.Or(c.in.Err(), io.EOF))
}

// Close ends the connection. The next command opens another.
func (c *Console) Close() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}
