package msrp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

const (
	// maxUnbound bounds the connections that have not yet named a session.
	maxUnbound  = 1024
	bindTimeout = 10 * time.Second
)

// Listener is the passive end of any number of sessions.
type Listener struct {
	socket net.Listener
	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu       sync.Mutex
	expected map[string]*Expected // by session ID
}

// Expected is a session that has been negotiated, and that its peer may connect to once.
type Expected struct {
	listener      *Listener
	local, remote URI
	config        Config
	bound         chan struct{}
	session       *Session
}

// Listen serves socket, which may be a TLS listener, until Close.
func Listen(socket net.Listener) *Listener {
	l := &Listener{socket: socket, expected: map[string]*Expected{}}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	l.tasks.Go(l.accept)
	return l
}

// Close stops listening and ends every session.
func (l *Listener) Close() error {
	l.cancel()
	err := l.socket.Close()
	l.tasks.Wait()
	return err
}

// Expect lets the peer at remote connect to local. It replaces an earlier
// expectation of local. The caller must Close the result.
func (l *Listener) Expect(local, remote URI, config Config) *Expected {
	e := &Expected{listener: l, local: local, remote: remote, config: config, bound: make(chan struct{})}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.expected[local.Session] = e
	return e
}

// Wait returns the session once the peer has connected.
func (e *Expected) Wait(ctx context.Context) (*Session, error) {
	select {
	case <-e.bound:
	case <-ctx.Done():
	case <-e.listener.ctx.Done():
	}
	e.listener.mu.Lock()
	defer e.listener.mu.Unlock()
	if e.session == nil {
		return nil, cmp.Or(context.Cause(ctx), ErrClosed)
	}
	return e.session, nil
}

// Close releases the session, connected or not. Its ID is unknown from then on.
func (e *Expected) Close() {
	l := e.listener
	l.mu.Lock()
	if l.expected[e.local.Session] == e {
		delete(l.expected, e.local.Session)
	}
	s := e.session
	l.mu.Unlock()
	if s != nil {
		s.Close()
	}
}

func (l *Listener) accept() {
	unbound := make(chan struct{}, maxUnbound)
	for {
		select {
		case unbound <- struct{}{}:
		case <-l.ctx.Done():
			return
		}
		conn, err := l.socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // such as too many open files
			<-unbound
			time.Sleep(50 * time.Millisecond)
			continue
		}
		l.tasks.Go(func() {
			defer conn.Close()
			defer context.AfterFunc(l.ctx, func() { _ = conn.Close() })()
			s, first := l.greet(conn)
			<-unbound
			if s != nil {
				s.run(first)
			}
		})
	}
}

// greet reads a connection's first request, which says whose it is.
func (l *Listener) greet(conn net.Conn) (*Session, *frame) {
	_ = conn.SetDeadline(time.Now().Add(bindTimeout))
	in := newReader(conn, maxHeaderBytes)
	f, err := in.head()
	if err != nil || f.method != methodSend {
		return nil, nil
	}
	early, _ := in.in.Peek(in.in.Buffered())
	s, refusal := l.bind(f, conn, io.MultiReader(bytes.NewReader(early), conn))
	if refusal != nil {
		if r := f.response(f.to, refusal.Code, refusal.Comment); r != nil {
			_, _ = conn.Write(r.appendTo(nil, nil)) // the connection closes either way
		}
	}
	return s, f
}

func (l *Listener) bind(f *frame, conn net.Conn, source io.Reader) (*Session, *StatusError) {
	to, _ := ParseURI(f.to)
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.expected[to.Session]
	switch {
	case e == nil || !names(f.from, e.remote):
		return nil, &StatusError{StatusNoSession, "no such session"}
	case e.session != nil:
		return nil, &StatusError{StatusAlreadyBound, "the session is bound to another connection"}
	}
	e.session = newSession(conn, source, e.local, e.remote, e.config)
	close(e.bound)
	return e.session, nil
}
