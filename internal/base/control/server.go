package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Server is the daemon's end of the control socket. It is safe for concurrent use.
type Server struct {
	table    string
	listener net.Listener // nil if another user holds the name

	mu       sync.Mutex // guards handlers
	handlers map[string]*handler
}

type handler struct {
	answer func(json.RawMessage) (json.RawMessage, error)
	busy   sync.WaitGroup
}

// ErrSquatted says that another user's process holds the socket's name. That must not keep the daemon from
// starting, so Listen returns a server with it, which nobody reaches.
var ErrSquatted = errors.New("another user's process holds the daemon's socket, so a second daemon would go unnoticed")

// Listen takes the socket of a table.
func Listen(table string) (*Server, error) {
	listener, err := net.Listen("unix", socketName(table))
	s := &Server{table: table, listener: listener, handlers: map[string]*handler{}}
	if !errors.Is(err, unix.EADDRINUSE) {
		return s, err
	}
	if owner := ownerOf(table); owner != nil && (owner.Uid == 0 || int(owner.Uid) == os.Geteuid()) {
		return nil, fmt.Errorf("another autoban (process %d) already serves table %s in this network namespace", owner.Pid, table)
	}
	return s, ErrSquatted
}

// ownerOf returns nil if it cannot tell.
func ownerOf(table string) (owner *unix.Ucred) {
	conn, err := dial(table)
	if err != nil {
		return nil
	}
	defer conn.Close()
	raw, _ := conn.SyscallConn() // No call fails on an open connection.
	_ = raw.Control(func(fd uintptr) { owner, _ = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return owner
}

// Close gives up the socket.
func (s *Server) Close() {
	if s.listener != nil {
		_ = s.listener.Close()
	}
}

// Handle answers the requests with a verb until stop is called, which waits for those under way.
// The text of an error goes to the sender.
func Handle[Question, Answer any](s *Server, verb string, answer func(Question) (Answer, error)) (stop func()) {
	h := &handler{answer: func(body json.RawMessage) (json.RawMessage, error) {
		var question Question
		if err := json.Unmarshal(body, &question); err != nil {
			return nil, err
		}
		result, err := answer(question)
		if err != nil {
			return nil, err
		}
		return json.Marshal(result)
	}}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[verb] = h
	return func() {
		s.mu.Lock()
		if s.handlers[verb] == h {
			delete(s.handlers, verb)
		}
		s.mu.Unlock()
		h.busy.Wait()
	}
}

// maxClients bounds what strangers can make the daemon hold. Further clients wait.
const maxClients = 128

// Serve answers clients until the server is closed.
func (s *Server) Serve(health func(context.Context) error) {
	for room := make(chan struct{}, maxClients); s.listener != nil; {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // It may be out of descriptors for a moment.
			continue
		}
		room <- struct{}{}
		go func() {
			s.serve(conn, health)
			_ = conn.Close()
			<-room
		}()
	}
}

func (s *Server) serve(conn net.Conn, health func(context.Context) error) {
	_ = conn.SetReadDeadline(time.Now().Add(proofTime))
	in := bufio.NewReader(conn)
	first, err := in.ReadSlice('\n')
	if errors.Is(err, io.EOF) {
		return
	} else if string(first) != askRequest { // The first release's client says nothing, and means health.
		answer := healthy
		if err := health(context.Background()); err != nil {
			answer = err.Error()
		}
		_, _ = fmt.Fprintln(conn, answer)
		return
	}
	proof, err := s.takeProof(conn)
	if err != nil {
		return
	}
	_ = conn.SetReadDeadline(time.Now().Add(answerTime))
	var r request
	line, _ := in.ReadBytes('\n') // Half a line does not fit the proof.
	if bytes.Equal(proof, proofOf(s.table, line)) && json.Unmarshal(line, &r) == nil {
		s.answer(conn, r)
	}
}

// takeProof names a netlink port to the client, and echoes what comes there.
func (s *Server) takeProof(conn net.Conn) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), proofTime)
	defer cancel()
	netlink, err := openNetlink()
	if err != nil {
		return nil, err
	}
	defer netlink.Close()
	if err := netlink.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return nil, err
	}
	own, err := netlink.Getsockname()
	if err != nil {
		return nil, err
	}
	_, _ = fmt.Fprintln(conn, own.(*unix.SockaddrNetlink).Pid) // If the client has gone, no proof comes.
	proof := make([]byte, 256)
	n, client, err := netlink.Recvfrom(ctx, proof, 0)
	if err != nil {
		return nil, err
	} else if !bytes.HasPrefix(proof[:n], []byte(s.table+" ")) {
		return nil, errors.New("the proof is for another daemon")
	}
	return proof[:n], netlink.Sendto(ctx, proof[:n], 0, client)
}

func (s *Server) answer(conn net.Conn, r request) {
	s.mu.Lock()
	h := s.handlers[r.Verb]
	if h != nil {
		h.busy.Add(1)
		defer h.busy.Done()
	}
	s.mu.Unlock()
	result := reply{Unserved: h == nil}
	if h != nil {
		body, err := h.answer(r.Body)
		result.Body = body
		if err != nil {
			result.Error = err.Error()
		}
	}
	_ = conn.SetWriteDeadline(time.Now().Add(answerTime))
	_ = json.NewEncoder(conn).Encode(result) // The client may have given up.
}
