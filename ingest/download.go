package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"
)

var errRestart = errors.New("the origin changed the file, or cannot resume it")

// download reads one version of a file as a single stream, over as many
// connections as that takes, so the digests never start again.
type download struct {
	fetcher  *Fetcher
	ctx      context.Context //nolint:containedctx // Read has no other way to get it
	req      Request
	failures int

	offset, size int64 // size is -1 if unknown
	furthest     int64 // over all attempts
	version      Version
	validator    string // for If-Range; empty if resuming is unsafe

	// The current request.
	watch
	body    io.ReadCloser
	cancel  context.CancelFunc
	timeout *time.Timer
}

func (d *download) get(extra http.Header) (*http.Response, error) {
	d.hangUp()
	ctx, cancel := context.WithCancel(d.ctx)
	d.watch = watch{stall: cmp.Or(d.fetcher.stall, defaultStall)}
	d.cancel, d.timeout = cancel, time.AfterFunc(d.stall, cancel)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, d.req.URL, nil)
	if err != nil || req.URL.Host == "" || req.URL.Scheme != "http" && req.URL.Scheme != "https" {
		return nil, final{errors.New("not an absolute http or https URL")}
	}
	req.Header.Set("User-Agent", "flutecast")
	maps.Copy(req.Header, extra)
	req.Header.Set("Accept-Encoding", "identity") // ranges count the bytes as sent
	resp, err := cmp.Or(d.fetcher.Client, http.DefaultClient).Do(req)
	if err == nil {
		d.body = resp.Body
	}
	if !d.timeout.Stop() {
		return nil, d.err()
	}
	return resp, withoutURL(err)
}

func (d *download) hangUp() {
	if d.body != nil {
		_ = d.body.Close()
	}
	if d.cancel != nil {
		d.timeout.Stop()
		d.cancel()
	}
	d.body, d.cancel = nil, nil
}

func (d *download) Read(p []byte) (int, error) {
	start := time.Now()
	d.timeout.Reset(d.remaining())
	n, err := d.body.Read(p)
	stalled := !d.timeout.Stop()
	d.record(n, start)
	d.offset += int64(n)
	switch {
	case d.offset == d.size, d.size < 0 && err == io.EOF: //nolint:errorlint // io.Reader's contract
		return n, io.EOF
	case stalled:
		err = d.err()
	case err == nil:
		return n, nil
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF
	}
	if d.validator == "" {
		return n, err
	}
	return n, d.resume(err)
}

// resume continues at the current offset after a failure.
func (d *download) resume(cause error) error {
	d.hangUp()
	if d.offset >= d.furthest+minProgress {
		d.furthest, d.failures = d.offset, 0
	}
	for cause != nil {
		if errors.Is(cause, errRestart) {
			return cause
		}
		if err := d.pause(cause); err != nil {
			return final{err}
		}
		cause = d.getRest()
	}
	return nil
}

func (d *download) getRest() error {
	resp, err := d.get(http.Header{"Range": {fmt.Sprintf("bytes=%d-", d.offset)}, "If-Range": {d.validator}}) //nolint:bodyclose // hangUp closes it
	if err != nil {
		return err
	}
	switch resp.StatusCode {
	case http.StatusPartialContent:
	case http.StatusOK, http.StatusRequestedRangeNotSatisfiable:
		return errRestart
	default:
		return statusError(resp)
	}
	var first, last, size int64
	_, err = fmt.Sscanf(resp.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &size)
	// Some origins ignore If-Range, so the version is compared here too.
	got := versionOf(resp)
	same := got.ETag == d.version.ETag && (got.LastModified == "" || got.LastModified == d.version.LastModified)
	if err != nil || !same || first != d.offset || d.size >= 0 && size != d.size {
		return errRestart
	}
	d.size = size
	return nil
}

// strongValidator returns what If-Range may carry (RFC 9110, 13.1.5 and 8.8.2.2).
func strongValidator(resp *http.Response) string {
	version := settledVersion(resp)
	if strings.HasPrefix(versionOf(resp).ETag, "W/") {
		return ""
	}
	if _, err := http.ParseTime(version.LastModified); err != nil {
		return version.ETag
	}
	return cmp.Or(version.ETag, version.LastModified)
}
