package msrp

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// defaultTimeout is the transaction timer of RFC 4975 section 7.1.1.
const defaultTimeout = 30 * time.Second

// Config is what one end accepts.
type Config struct {
	// Handler takes the peer's messages. Nil refuses them all.
	Handler Handler
	// AcceptTypes lists the media types that Handler takes, as SDP does.
	AcceptTypes []string
	// MaxSize bounds a message, in bytes.
	MaxSize int64
	// Timeout bounds the wait for a response, a write, and the next bytes of a
	// message that has begun. Zero means 30 s.
	Timeout time.Duration
}

// Session is one end of an MSRP session. Its methods may be called concurrently.
type Session struct {
	conn          net.Conn
	config        Config
	local, remote URI

	// Responses and reports leave through their own goroutine, so that two ends
	// which both send large messages never wait on each other's reader.
	control chan *frame
	writeMu sync.Mutex
	sendMu  sync.Mutex
	sending atomic.Pointer[outgoing]

	// These belong to the reading goroutine.
	in      *reader
	open    map[string]*incoming
	inFrame bool

	ctx      context.Context
	cancel   context.CancelCauseFunc
	handlers sync.WaitGroup
	done     chan struct{}
}

// Dial connects to the passive end at remote, and binds the connection to the
// session with an empty SEND (RFC 4975 section 5.4). ctx bounds only that.
func Dial(ctx context.Context, local, remote URI, tlsConfig *tls.Config, config Config) (*Session, error) {
	plain := &net.Dialer{Timeout: config.timeout()}
	dial := plain.DialContext
	if remote.TLS {
		dial = (&tls.Dialer{NetDialer: plain, Config: tlsConfig}).DialContext
	}
	conn, err := dial(ctx, "tcp", remote.Address())
	if err != nil {
		return nil, fmt.Errorf("connect to the media plane: %w", err)
	}
	s := newSession(conn, conn, local, remote, config)
	go s.run(nil)
	if err := s.bind(ctx); err != nil {
		s.Close()
		return nil, fmt.Errorf("bind the MSRP session: %w", err)
	}
	return s, nil
}

func (c Config) timeout() time.Duration {
	if c.Timeout == 0 {
		return defaultTimeout
	}
	return c.Timeout
}

// newSession reads from source, which is conn after any bytes already taken from it.
func newSession(conn net.Conn, source io.Reader, local, remote URI, config Config) *Session {
	s := &Session{
		conn: conn, config: config, local: local, remote: remote,
		control: make(chan *frame, 4*window), open: map[string]*incoming{}, done: make(chan struct{}),
	}
	s.in = newReader(timedReader{s, source}, readBuffer)
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	return s
}

// timedReader lets a session idle between messages, but not inside one.
type timedReader struct {
	s      *Session
	source io.Reader
}

func (t timedReader) Read(p []byte) (int, error) {
	var deadline time.Time
	if t.s.inFrame || len(t.s.open) > 0 {
		deadline = time.Now().Add(t.s.config.timeout())
	}
	_ = t.s.conn.SetReadDeadline(deadline) // the read reports a closed connection
	// Checked after the deadline is set, or stop's own deadline could be overwritten.
	if err := t.s.Err(); err != nil {
		return 0, err
	}
	n, err := t.source.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the peer sent nothing for %s in the middle of a message", t.s.config.timeout())
	}
	return n, err
}

// run serves the connection until it ends. first is a frame whose head was read already.
func (s *Session) run(first *frame) {
	defer close(s.done)
	flushed := make(chan struct{})
	go func() {
		defer close(flushed)
		for f := range s.control {
			if err := s.write(f.appendTo(nil, nil)); err != nil {
				s.writeFailed(err)
			}
		}
	}()
	s.stop(s.readFrames(first))
	for _, m := range s.open {
		_ = m.pipe.CloseWithError(fmt.Errorf("the transfer was cut off after %d bytes: %w", m.received, s.Err()))
	}
	s.handlers.Wait()
	// The last responses and reports get a moment to leave.
	close(s.control)
	select {
	case <-flushed:
	case <-time.After(time.Second):
	}
	_ = s.conn.Close()
	<-flushed
}

func (s *Session) readFrames(f *frame) error {
	for ; ; f = nil {
		if f == nil {
			s.inFrame = false
			if _, err := s.in.in.Peek(1); errors.Is(err, io.EOF) {
				return ErrClosed
			} else if err != nil {
				return err
			}
			s.inFrame = true
			var err error
			if f, err = s.in.head(); err != nil {
				s.refuseMalformed(f, err)
				return err
			}
		}
		s.inFrame = true
		if err := s.dispatch(f); err != nil {
			return err
		}
	}
}

// refuseMalformed tells the peer why the session ends, if its frame can be answered.
func (s *Session) refuseMalformed(f *frame, err error) {
	if f != nil && f.method == methodSend && errors.Is(err, ErrMalformed) {
		f.from = s.remote.String()
		s.respond(f, StatusBadRequest, err.Error())
	}
}

func (s *Session) dispatch(f *frame) error {
	ours := names(f.to, s.local) && names(f.from, s.remote)
	if ours && f.method == methodSend {
		return s.receiveChunk(f)
	}
	if err := s.in.body(f, discard); err != nil {
		return err
	}
	switch {
	case f.method == "" || f.method == methodReport: // never answered
		if out := s.sending.Load(); out != nil {
			out.heard(f)
		}
	case !ours:
		s.respond(f, StatusNoSession, "no such session")
	default:
		s.respond(f, StatusUnknownMethod, "unknown method")
	}
	return nil
}

// names compares session IDs alone, since address translation may change the
// rest of a path.
func names(path string, u URI) bool {
	got, err := ParseURI(path)
	return err == nil && got.Session == u.Session
}

func (s *Session) respond(request *frame, status int, text string) {
	if f := request.response(s.local.String(), status, text); f != nil {
		s.queue(f)
	}
}

func (s *Session) queue(f *frame) {
	select {
	case s.control <- f:
		return
	default:
	}
	select {
	case s.control <- f:
	case <-s.ctx.Done():
	}
}

func (s *Session) write(b []byte) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	_ = s.conn.SetWriteDeadline(time.Now().Add(s.config.timeout())) // the write reports a closed connection
	err := writeFrame(s.conn, b)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("the peer read nothing for %s", s.config.timeout())
	}
	return err
}

// stop records why the session ends, and wakes its reader.
func (s *Session) stop(cause error) {
	s.cancel(cause)
	_ = s.conn.SetReadDeadline(time.Unix(1, 0))
}

// Close ends the session, and waits for its handlers. A Handler must not call it.
func (s *Session) Close() {
	s.stop(ErrClosed)
	<-s.done
}

// Done is closed once the session has ended and its handlers have returned.
func (s *Session) Done() <-chan struct{} { return s.done }

// Err says why the session ended, and is nil until then.
func (s *Session) Err() error { return context.Cause(s.ctx) }
