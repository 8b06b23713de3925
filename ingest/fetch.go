package ingest

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/internal/netguard"
)

const maxDelay = time.Minute

// Version identifies what an origin served, in the origin's own words. A fetch
// leaves out a value that might stay the same although the file changes.
type Version struct {
	ETag, LastModified string // the headers of those names
}

// Request names a file to pull.
type Request struct {
	// URL is an absolute http or https URL.
	URL string
	// Known is the version already held, if any. The request is then conditional.
	Known Version
	// MaxSize and SHA256 are as in [Options].
	MaxSize int64
	SHA256  bool
}

// Result is a finished pull. If NotModified is set, only Version is filled:
// the file and media type already held stay as they are.
type Result struct {
	File        File    // in the spool
	ContentType string  // as the origin declared it
	Version     Version // for the next request's Known
	NotModified bool    // the origin still has the known version
}

// StatusError is an origin's refusal.
type StatusError struct {
	Code       int // the HTTP status
	retryAfter time.Duration
}

// Error names the status.
func (e *StatusError) Error() string {
	return fmt.Sprintf("the origin answered %d %s", e.Code, http.StatusText(e.Code))
}

// Fetcher pulls files into a spool. It is safe for concurrent use.
type Fetcher struct {
	// Spool takes the files.
	Spool *Spool
	// Client decides where requests may go, and follows redirects. The default
	// is http.DefaultClient, which goes anywhere. A transport that speaks HTTP/2 should
	// set SendPingTimeout, or one dead connection blocks all pulls from its origin.
	Client *http.Client

	// Tests shorten these.
	attempts       int
	backoff, stall time.Duration
}

// Fetch pulls one file. It tries again after a network fault or a status of
// 408, 429 or 5xx, and resumes where the origin can vouch that the file is the
// same. Any other status is a [*StatusError] at once. When Fetch returns, no
// goroutine or partial file is left. Its errors never hold the URL, which may be signed.
//
// It gives up after five requests in a row that bring nothing new. The pause
// between them doubles from 500 ms, and Retry-After is obeyed up to a minute. An
// origin has 30 s to answer, and as long for each KiB.
func (f *Fetcher) Fetch(ctx context.Context, req Request) (Result, error) {
	d := &download{fetcher: f, ctx: ctx, req: req}
	for {
		result, err := d.whole()
		if err == nil {
			return result, nil
		}
		if err := d.pause(err); err != nil {
			return Result{}, err
		}
	}
}

// whole downloads one version from its first byte.
func (d *download) whole() (Result, error) {
	defer d.hangUp()
	header := http.Header{}
	if known := d.req.Known; known.ETag != "" {
		header.Set("If-None-Match", known.ETag)
	} else if known.LastModified != "" {
		header.Set("If-Modified-Since", known.LastModified)
	}
	resp, err := d.get(header) //nolint:bodyclose // hangUp closes it
	if err != nil {
		return Result{}, err
	}
	version := versionOf(resp)
	switch {
	case resp.StatusCode == http.StatusNotModified && d.req.Known != Version{}:
		version.ETag = cmp.Or(version.ETag, d.req.Known.ETag)
		version.LastModified = cmp.Or(d.req.Known.LastModified, settledVersion(resp).LastModified)
		return Result{Version: version, NotModified: true}, nil
	case resp.StatusCode != http.StatusOK:
		return Result{}, statusError(resp)
	}
	if coding := resp.Header.Get("Content-Encoding"); coding != "" && coding != "identity" {
		return Result{}, final{fmt.Errorf("the origin applied Content-Encoding %q, which was not asked for", coding)}
	}
	d.offset, d.size, d.version, d.validator = 0, resp.ContentLength, version, strongValidator(resp)
	file, err := d.fetcher.Spool.Put(d.ctx, d, Options{Size: d.size, MaxSize: d.req.MaxSize, SHA256: d.req.SHA256})
	if err != nil && !errors.Is(err, ErrBroken) && !errors.Is(err, ErrStalled) {
		return Result{}, final{err}
	}
	return Result{File: file, ContentType: resp.Header.Get("Content-Type"), Version: settledVersion(resp)}, err
}

// final marks an error that another attempt cannot cure.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

// pause waits for the next attempt, or returns why there will be none.
func (d *download) pause(cause error) error {
	if d.ctx.Err() != nil {
		return d.ctx.Err()
	}
	if !temporary(cause) {
		return cause
	}
	if d.failures++; d.failures >= cmp.Or(d.fetcher.attempts, 5) {
		return fmt.Errorf("gave up after %d attempts: %w", d.failures, cause)
	}
	delay := min(cmp.Or(d.fetcher.backoff, 500*time.Millisecond)<<min(d.failures-1, 16), maxDelay)
	delay += rand.N(delay/4 + 1)
	if status, ok := errors.AsType[*StatusError](cause); ok {
		delay = max(delay, status.retryAfter)
	}
	select {
	case <-time.After(delay):
		return nil
	case <-d.ctx.Done():
		return d.ctx.Err()
	}
}

func temporary(err error) bool {
	if _, ok := errors.AsType[final](err); ok {
		return false
	}
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.Code >= 500 || status.Code == http.StatusRequestTimeout || status.Code == http.StatusTooManyRequests
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !untrusted && !errors.Is(err, netguard.ErrRefused)
}

func statusError(resp *http.Response) error {
	var wait time.Duration
	text := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 31); err == nil {
		wait = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(text); err == nil {
		wait = time.Until(at)
	}
	return &StatusError{Code: resp.StatusCode, retryAfter: min(wait, maxDelay)}
}

func versionOf(resp *http.Response) Version {
	return Version{ETag: resp.Header.Get("ETag"), LastModified: resp.Header.Get("Last-Modified")}
}

// settledVersion leaves out a Last-Modified whose second had not passed, since the file
// may be written again within it (RFC 9110, 8.8.2.2). So too an ETag that holds that
// second in hexadecimal, as those of nginx do.
func settledVersion(resp *http.Response) Version {
	version := versionOf(resp)
	modified, err := http.ParseTime(version.LastModified)
	if err != nil {
		return version
	}
	if date, err := http.ParseTime(resp.Header.Get("Date")); err == nil && date.Sub(modified) >= time.Second {
		return version
	}
	if strings.Contains(version.ETag, strconv.FormatInt(modified.Unix(), 16)) {
		return Version{}
	}
	return Version{ETag: version.ETag}
}

func withoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}
