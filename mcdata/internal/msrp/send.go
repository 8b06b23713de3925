package msrp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/tcpflow"
)

const (
	// chunkSize is the most that a response or an abort has to wait behind.
	chunkSize = 64 << 10
	// window bounds the chunks that await a response.
	window = 64
	// Above this size a chunk must not state its end (RFC 4975 section 7.1.1).
	maxUninterruptible = 2048
	// A report may wait for a large file to reach the disk, so it gets this many timeouts.
	reportPatience = 10
)

// outgoing is the message being sent, and what the peer has said of it.
type outgoing struct {
	messageID string
	size      int64
	news      chan struct{}

	mu       sync.Mutex
	pending  map[string]bool // by transaction ID
	reported bool
	failure  error
}

// heard takes a response or a REPORT.
func (o *outgoing) heard(f *frame) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case f.method == "" && o.pending[f.id]:
		delete(o.pending, f.id)
	case f.method == methodReport && f.messageID == o.messageID:
		// A peer may report ranges as they come; only the last one counts.
		o.reported = o.reported || f.bytes.start == 0 || f.bytes.end == o.size
	default:
		return
	}
	if f.status != StatusOK && o.failure == nil {
		o.failure = &StatusError{f.status, f.comment}
	}
	select {
	case o.news <- struct{}{}:
	default:
	}
}

// Send sends the size bytes of body as one message, passing on what each Read
// gives without waiting for more. It returns nil once the peer has reported
// success. If body fails or ctx ends, the message is aborted and the session
// stays usable. Concurrent calls take turns.
func (s *Session) Send(ctx context.Context, contentType string, size int64, body io.Reader) error {
	o, release := s.claim(size)
	defer release()
	if size > protocol.SmallSize {
		body = tcpflow.NewReader(body, s.conn)
	}
	f := s.request(o)
	f.contentType, f.hasBody, f.successReport = contentType, true, true
	data := make([]byte, min(size, chunkSize))
	var wire []byte
	for sent := int64(0); f.flag != flagLast; {
		n, err := 0, s.await(ctx, o, s.config.timeout(), func() bool { return len(o.pending) < window })
		if err == nil {
			n, err = readSome(body, data[:min(size-sent, chunkSize)])
		}
		if f.flag = flagMore; err != nil {
			f.flag = flagAborted
		} else if sent+int64(n) == size {
			f.flag = flagLast
		}
		f.bytes = byteRange{sent + 1, sent + int64(n), size}
		if n > maxUninterruptible {
			f.bytes.end = unknown
		}
		wire = s.transmit(o, f, wire[:0], data[:n])
		if err != nil {
			return err
		}
		sent += int64(n)
	}
	if err := s.await(ctx, o, s.config.timeout(), func() bool { return len(o.pending) == 0 }); err != nil {
		return err
	}
	return s.await(ctx, o, reportPatience*s.config.timeout(), func() bool { return o.reported })
}

func (s *Session) bind(ctx context.Context) error {
	o, release := s.claim(0)
	defer release()
	f := s.request(o)
	f.bytes, f.flag = byteRange{1, 0, 0}, flagLast
	s.transmit(o, f, nil, nil)
	return s.await(ctx, o, s.config.timeout(), func() bool { return len(o.pending) == 0 })
}

func (s *Session) claim(size int64) (o *outgoing, release func()) {
	s.sendMu.Lock()
	o = &outgoing{messageID: newID(), size: size, news: make(chan struct{}, 1), pending: map[string]bool{}}
	s.sending.Store(o)
	return o, func() {
		s.sending.Store(nil)
		s.sendMu.Unlock()
	}
}

func (s *Session) request(o *outgoing) *frame {
	return &frame{method: methodSend, to: s.remote.String(), from: s.local.String(), messageID: o.messageID}
}

// transmit sends f as a new transaction, and returns its buffer for reuse. A
// failed write ends the session, which the next await finds.
func (s *Session) transmit(o *outgoing, f *frame, wire, body []byte) []byte {
	if s.Err() != nil {
		return wire
	}
	for f.id = newID(); bytes.Contains(body, []byte(endLineStart+f.id)); {
		f.id = newID()
	}
	o.mu.Lock()
	o.pending[f.id] = true
	o.mu.Unlock()
	wire = f.appendTo(wire, body)
	if err := s.write(wire); err != nil {
		s.writeFailed(err)
	}
	return wire
}

// writeFailed ends the session. A peer that refuses or aborts a message and hangs
// up fails the write. Its reason may still be unread, and the reader ends by itself after it.
func (s *Session) writeFailed(err error) {
	select {
	case <-s.ctx.Done():
	case <-time.After(100 * time.Millisecond):
		s.stop(err)
	}
}

// await returns once ready holds, which it calls with o locked.
func (s *Session) await(ctx context.Context, o *outgoing, timeout time.Duration, ready func() bool) error {
	for {
		// Read first: all that the peer said before the end is then in o.
		ended := s.Err()
		o.mu.Lock()
		failure, ok, delivered := o.failure, ready(), o.reported
		o.mu.Unlock()
		switch {
		case failure != nil:
			return failure
		case ok && delivered:
			return nil
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case ended != nil:
			return ended
		case ok:
			return nil
		}
		select {
		case <-o.news:
		case <-ctx.Done():
		case <-s.ctx.Done():
		case <-time.After(timeout):
			s.stop(fmt.Errorf("the peer did not answer within %s", timeout))
		}
	}
}

// readSome reads at least one byte, if p has room for any.
func readSome(r io.Reader, p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := io.ReadAtLeast(r, p, 1)
	if errors.Is(err, io.EOF) {
		err = errors.New("the data is shorter than its declared size")
	}
	return n, err
}
