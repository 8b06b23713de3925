package bucket

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/minio/minio-go/v7"
)

var (
	// ErrUnavailable means that the storage is away, as against a wrong key or bucket.
	ErrUnavailable = errors.New("the object storage is unavailable")
	// ErrLost means that the bucket does not hold a file as it was stored.
	ErrLost = errors.New("the bucket's copy is missing or damaged")

	errStalled = errors.New("it has stopped answering")
)

// Err returns the fault of the latest request, or nil. It sends none.
func (b *Bucket) Err() error {
	if fault := b.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

// request runs one call of the client, which it cuts off when patience passes with no call of progress.
func (b *Bucket) request(ctx context.Context, verb string, patience time.Duration, call func(ctx context.Context, progress func()) error) error {
	watched, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(patience, func() { cancel(errStalled) })
	defer stalled.Stop()
	err := call(watched, func() { stalled.Reset(patience) })
	if local, ok := errors.AsType[localError](err); ok {
		return local.error
	}
	answer, _ := errors.AsType[minio.ErrorResponse](err)
	switch {
	case err == nil:
		b.fault.Store(nil)
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case answer.Code == minio.NoSuchKey:
		return ErrLost
	}
	return b.fail(b.explain(verb, cmp.Or(context.Cause(watched), err)))
}

func (s *service) fail(cause error) error {
	err := error(storageError{cause})
	s.fault.Store(&err)
	return err
}

// storageError is a fault of the storage, or its refusal.
type storageError struct{ error }

func (e storageError) Unwrap() error { return e.error }

// localError is a fault of this machine's disk, and none of the storage.
type localError struct{ error }

// explain uses only the code of an answer. Its text may repeat the request, with a token.
func (s *service) explain(verb string, err error) error {
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	answer, answered := errors.AsType[minio.ErrorResponse](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch status := answer.StatusCode; {
	case untrusted:
		return fmt.Errorf("the object storage at %s is not trusted (AWS_CA_BUNDLE can name its authority): %w", s.endpoint, err)
	case !answered:
		return fmt.Errorf("%w at %s: %w", ErrUnavailable, s.endpoint, err)
	case status >= 500, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout, answer.Code == "RequestTimeout":
		return fmt.Errorf("%w at %s: it answers %d %s", ErrUnavailable, s.endpoint, status, http.StatusText(status))
	}
	cause := fmt.Sprintf("answers %d %.40q when asked to %s bucket %s", answer.StatusCode, answer.Code, verb, s.name)
	switch answer.Code {
	case minio.NoSuchBucket:
		cause = "has no bucket " + s.name
	case "InvalidAccessKeyId":
		cause = "does not know the access key (AWS_ACCESS_KEY_ID)"
	case "SignatureDoesNotMatch":
		cause = "refuses the secret key (AWS_SECRET_ACCESS_KEY)"
	case "ExpiredToken", "InvalidToken":
		cause = "refuses the session token (AWS_SESSION_TOKEN)"
	case "RequestTimeTooSkewed":
		cause = "has a clock that is far from this machine's"
	case minio.AuthorizationHeaderMalformed, minio.InvalidRegion, "PermanentRedirect":
		cause = "has bucket " + s.name + " in another region (AWS_REGION)"
	case minio.AccessDenied:
		cause = "does not let this key " + verb + " bucket " + s.name
	}
	return fmt.Errorf("the object storage at %s %s", s.endpoint, cause)
}

// watchedSection is a request's body. The client seeks in it to try again.
type watchedSection struct {
	section  *io.SectionReader
	progress func()
}

func (w watchedSection) Read(p []byte) (int, error) {
	w.progress()
	return w.section.Read(p)
}

func (w watchedSection) Seek(offset int64, whence int) (int64, error) {
	return w.section.Seek(offset, whence)
}
