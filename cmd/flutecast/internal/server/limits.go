package server

import (
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"example.com/flutecast/internal/database"
)

const (
	headerTimeout  = 10 * time.Second
	idleTimeout    = time.Minute
	maxHeaderBytes = 64 << 10
	// A client must take this much of a response within the stall time.
	writeStep = 128 << 10
)

// connectionLimit closes at once the connections past max.
type connectionLimit struct {
	max     int64
	open    atomic.Int64
	refused atomic.Int64
}

func (l *connectionLimit) track(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		if l.open.Add(1) > l.max {
			l.refused.Add(1)
			// A TLS connection that has not shaken hands closes without writing.
			_ = conn.Close()
		}
	case http.StateClosed, http.StateHijacked:
		l.open.Add(-1)
	case http.StateActive, http.StateIdle:
	}
}

// response records the status, and gives each write a deadline. A timeout for
// the whole response would cut off event streams and large downloads.
type response struct {
	http.ResponseWriter
	control *http.ResponseController
	stall   time.Duration
	status  int
	manual  atomic.Bool // the handler has set a deadline of its own

	term    atomic.Pointer[database.Term] // if set, nothing is written once it has ended
	begun   atomic.Bool                   // status is set
	standby bool                          // the answer is a standby's refusal
}

func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// SetReadDeadline lets a handler renew the deadline, but not pass the stall time.
func (w *response) SetReadDeadline(deadline time.Time) error {
	if latest := time.Now().Add(w.stall); deadline.After(latest) {
		deadline = latest
	}
	err := w.control.SetReadDeadline(deadline)
	if w.term.Load().Held() != nil { // it must not undo the interruption
		return w.control.SetReadDeadline(time.Now())
	}
	return err
}

func (w *response) SetWriteDeadline(deadline time.Time) error {
	w.manual.Store(!deadline.IsZero())
	return w.control.SetWriteDeadline(deadline)
}

func (w *response) arm() {
	if w.status == 0 {
		w.status = http.StatusOK
		w.begun.Store(true)
	}
	if !w.manual.Load() {
		_ = w.control.SetWriteDeadline(time.Now().Add(w.stall))
	}
}

// disarm is for HTTP/2, where a deadline ends even a stream that is not writing.
func (w *response) disarm() {
	if !w.manual.Load() {
		_ = w.control.SetWriteDeadline(time.Time{})
	}
}

func (w *response) WriteHeader(status int) {
	if w.term.Load().Held() != nil {
		return
	}
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
		w.begun.Store(true)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *response) Write(p []byte) (written int, err error) {
	defer w.disarm()
	for {
		if err := w.term.Load().Held(); err != nil {
			return written, err
		}
		w.arm()
		n, err := w.ResponseWriter.Write(p[written:min(written+writeStep, len(p))])
		if written += n; err != nil || written == len(p) {
			return written, err
		}
	}
}

func (w *response) FlushError() error {
	if err := w.term.Load().Held(); err != nil {
		return err
	}
	w.arm()
	defer w.disarm()
	return w.control.Flush()
}

func (w *response) Flush() { _ = w.FlushError() }

// ReadFrom keeps sendfile for http.ServeContent, which passes a LimitedReader.
func (w *response) ReadFrom(r io.Reader) (written int64, err error) {
	rest, limited := r.(*io.LimitedReader)
	fast, ok := w.ResponseWriter.(io.ReaderFrom)
	if !limited || !ok {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	defer w.disarm()
	for rest.N > 0 {
		if err := w.term.Load().Held(); err != nil {
			return written, err
		}
		w.arm()
		n, err := fast.ReadFrom(io.LimitReader(rest.R, min(rest.N, writeStep)))
		rest.N -= n
		if written += n; err != nil || n == 0 {
			return written, err
		}
	}
	return written, nil
}
