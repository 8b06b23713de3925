package ingest

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/disk"
)

const (
	defaultStall = 30 * time.Second
	// A transfer has stalled when it moves less than this within the stall
	// time. One byte would let a trickle hold its reservation for ever.
	minProgress = 1024
)

// Receive stores the body of a request. It takes the size and digest from
// Content-Length and Content-MD5, so a file that cannot fit is refused before
// it is read. A client that sends under 1 KiB within 30 s is cut
// off. Receive writes no response; see [StatusCode].
func (s *Spool) Receive(w http.ResponseWriter, r *http.Request, opts Options) (File, error) {
	if r.Header.Get("Content-Range") != "" { // RFC 9110, 14.5
		return File{}, fmt.Errorf("%w: partial uploads (Content-Range) are not supported", ErrBroken)
	}
	if text := r.Header.Get("Content-MD5"); text != "" {
		sum, err := base64.StdEncoding.DecodeString(text)
		if err != nil || len(sum) != 16 {
			return File{}, fmt.Errorf("%w: Content-MD5 is not 16 bytes in base64", ErrBroken)
		}
		opts.MD5 = sum
	}
	opts.Size = r.ContentLength
	return s.Put(r.Context(), watchBody(w, r, opts.stall), opts)
}

// Body returns a request's body, which fails with [ErrStalled] when under 1 KiB
// arrives within 30 s. It replaces the server's read deadline.
func Body(w http.ResponseWriter, r *http.Request) io.Reader { return watchBody(w, r, 0) }

func watchBody(w http.ResponseWriter, r *http.Request, stall time.Duration) io.Reader {
	return &watchedBody{body: r.Body, cancelled: r.Context().Err, control: http.NewResponseController(w), watch: watch{stall: cmp.Or(stall, defaultStall)}}
}

// watch counts the time spent waiting for the other side, and only that.
type watch struct {
	stall, waited time.Duration
	moved         int
}

func (w *watch) remaining() time.Duration { return w.stall - w.waited }

func (w *watch) record(n int, since time.Time) {
	w.waited += time.Since(since)
	if w.moved += n; w.moved >= minProgress {
		w.moved, w.waited = 0, 0
	}
}

func (w *watch) err() error {
	return fmt.Errorf("%w: under %d bytes in %v", ErrStalled, minProgress, w.stall)
}

type watchedBody struct {
	watch
	body      io.Reader
	control   *http.ResponseController
	cancelled func() error
}

func (b *watchedBody) Read(p []byte) (int, error) {
	start := time.Now()
	_ = b.control.SetReadDeadline(start.Add(b.remaining())) // recorders have no deadlines
	// Whoever calls a request off also ends its deadline, which the line above may just have undone.
	if err := b.cancelled(); err != nil {
		return 0, err
	}
	n, err := b.body.Read(p)
	b.record(n, start)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, b.err()
	}
	if err == nil || errors.Is(err, io.EOF) {
		// Left in place, it would cancel the request while we write or sync.
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}

// StatusCode returns the HTTP status that answers an error of Put or Receive.
func StatusCode(err error) int {
	switch {
	case errors.Is(err, ErrQuota):
		return http.StatusInsufficientStorage
	case errors.Is(err, ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, ErrStalled):
		return http.StatusRequestTimeout
	case errors.Is(err, ErrBroken):
		return http.StatusBadRequest
	case disk.Short(err), errors.Is(err, bucket.ErrUnavailable):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}
