package control

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Server is the daemon's end of the control socket. It is safe for concurrent use.
type Server struct {
	table    string
	listener net.Listener
	spare    bool // the listener does not have the usual name
	closed   context.Context
	close    context.CancelFunc

	// Strangers cannot crowd out root or the daemon's own user, however many user ids they have.
	own, strangers *lobby
	strangersTurn  chan struct{} // They ask for the health one at a time, since that takes the judge's.

	mu       sync.Mutex // guards handlers
	handlers map[string]*handler
}

type handler struct {
	answer func(json.RawMessage) (json.RawMessage, error)
	busy   sync.WaitGroup
}

// ErrSquatted says that another user's process holds the socket's usual name. That must not keep the daemon from
// starting, so Listen returns a server with it.
var ErrSquatted = errors.New("another user's process holds the name of the daemon's socket, so a spare name is used until it is free")

// Listen takes the socket of a table.
func Listen(table string) (*Server, error) {
	name := socketName(table)
	listener, err := net.Listen("unix", name)
	spare := errors.Is(err, unix.EADDRINUSE)
	if spare {
		name = sparePrefix + table + "/" + rand.Text()
		listener, err = net.Listen("unix", name)
	}
	if err != nil {
		return nil, err
	}
	// Each listens before it looks, so two daemons that start at once cannot miss each other.
	if other, err := dial(table, name); err == nil {
		defer other.Close()
		_ = listener.Close()
		return nil, fmt.Errorf("another autoban (process %d) already serves table %s in this network namespace", peerOf(other).Pid, table)
	}
	s := &Server{
		table: table, listener: listener, spare: spare, handlers: map[string]*handler{},
		own: newLobby(512), strangers: newLobby(64), strangersTurn: make(chan struct{}, 1),
	}
	s.closed, s.close = context.WithCancel(context.Background())
	if spare {
		return s, ErrSquatted
	}
	return s, nil
}

// Close gives up the socket.
func (s *Server) Close() {
	s.close()
	_ = s.listener.Close()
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

// Serve answers clients until the server is closed.
func (s *Server) Serve(health func(context.Context) error) {
	if s.spare {
		go s.takeUsualName(health)
	}
	s.accept(s.listener, health)
}

// takeUsualName serves there too once it is free, since the commands of earlier releases know no other.
func (s *Server) takeUsualName(health func(context.Context) error) {
	for ; s.closed.Err() == nil; time.Sleep(250 * time.Millisecond) {
		if listener, err := net.Listen("unix", socketName(s.table)); err == nil {
			context.AfterFunc(s.closed, func() { _ = listener.Close() })
			s.accept(listener, health)
		}
	}
}

func (s *Server) accept(listener net.Listener, health func(context.Context) error) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(10 * time.Millisecond) // It may be out of descriptors for a moment.
			continue
		}
		s.admit(conn.(*net.UnixConn), health)
	}
}

// admit never waits for a client.
func (s *Server) admit(conn *net.UnixConn, health func(context.Context) error) {
	peer := peerOf(conn)
	lobby, owner := s.own, int(peer.Pid)
	if peer.Uid != 0 && int(peer.Uid) != os.Geteuid() {
		lobby, owner = s.strangers, int(peer.Uid)
		health = s.inTurn(health)
	}
	ctx, cancel := context.WithCancel(context.Background())
	c := &client{owner: owner, drop: func() {
		cancel()
		_ = conn.Close()
	}}
	lobby.enter(c)
	go func() {
		defer c.drop()
		defer lobby.leave(c)
		s.serve(ctx, conn, health, func() { lobby.leave(c) })
	}()
}

func (s *Server) inTurn(health func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		select {
		case s.strangersTurn <- struct{}{}:
			defer func() { <-s.strangersTurn }()
			return health(context.WithoutCancel(ctx))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Server) serve(ctx context.Context, conn net.Conn, health func(context.Context) error, proved func()) {
	_ = conn.SetReadDeadline(time.Now().Add(proofTime))
	in := bufio.NewReader(conn)
	first, err := in.ReadSlice('\n')
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return
	}
	if string(first) != askRequest { // The first release's client says nothing, and means health.
		answer := healthy
		if err := health(ctx); err != nil {
			answer = err.Error()
		}
		_, _ = fmt.Fprintln(conn, answer)
		return
	}
	proof, err := s.takeProof(ctx, conn, proved)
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
func (s *Server) takeProof(ctx context.Context, conn net.Conn, proved func()) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, proofTime)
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
	n, sender, err := netlink.Recvfrom(ctx, proof, 0)
	if err != nil {
		return nil, err
	} else if !bytes.HasPrefix(proof[:n], []byte(s.table+" ")) {
		return nil, errors.New("the proof is for another daemon")
	}
	proved() // After the echo the client sends its request, and must not be dropped.
	return proof[:n], netlink.Sendto(ctx, proof[:n], 0, sender)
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
