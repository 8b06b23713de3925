package mcdata

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/mcdata/internal/client/inbox"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

// transferPatience is how long an upload or download that makes no progress is tried again.
const transferPatience = time.Minute

// filePath keeps a download, and the token, on the client's own server.
func filePath(c *wire.Content) string { return "/files/" + url.PathEscape(path.Base(c.URL)) }

// Download writes the file of a request to w, and resumes after interruptions.
// It fails at the end if the bytes do not match the request's SHA-256.
func (c *Client) Download(ctx context.Context, r *wire.Request, w io.Writer) error {
	digest := sha256.New()
	if err := c.download(ctx, r, &sink{w: io.MultiWriter(w, digest)}, transferPatience); err != nil {
		return err
	}
	if !strings.EqualFold(hex.EncodeToString(digest.Sum(nil)), r.Content.SHA256) {
		return inbox.ErrCorrupt
	}
	return nil
}

// download fetches what the sink lacks. With a patience of 0 it waits for the server without end.
func (c *Client) download(ctx context.Context, r *wire.Request, sink *sink, patience time.Duration) error {
	if r.Content == nil || r.Content.URL == "" || r.Content.Size < 0 {
		return wire.Errorf(wire.Invalid, "content.url", "the request has no content reference")
	}
	if sink.written > 0 && sink.written == r.Content.Size {
		return nil
	}
	for {
		before := sink.written
		err := retry(ctx, patience, func() error {
			if err := c.downloadRest(ctx, r, sink); sink.err == nil && sink.written == before {
				return err
			}
			return nil
		})
		switch {
		case sink.err != nil:
			return sink.err
		case err != nil || sink.written == r.Content.Size:
			return err
		case sink.written == before:
			return inbox.ErrCorrupt
		}
	}
}

// save downloads a request's file into an inbox, from where an earlier attempt stopped.
func (c *Client) save(ctx context.Context, r *wire.Request, in *inbox.Inbox, patience time.Duration) (path string, err error) {
	file, err := in.Resume(r.TransactionID, *r.Content)
	for errors.Is(err, dirlock.ErrLocked) && pause(ctx, maxRetryWait/4) { // another client is at it
		file, err = in.Resume(r.TransactionID, *r.Content)
	}
	if err != nil {
		return "", err
	}
	resumed, to := file.Written() > 0, &sink{w: file, written: file.Written()}
	if err = c.download(ctx, r, to, patience); err == nil {
		path, err = file.Publish()
	} else if to.err == nil && rest.Transient(err) && !errors.Is(err, inbox.ErrCorrupt) {
		file.Keep()
		return "", err
	}
	if file.Discard(); resumed && errors.Is(err, inbox.ErrCorrupt) {
		return c.save(ctx, r, in, patience) // the kept bytes were damaged
	}
	return path, err
}

func (c *Client) downloadRest(ctx context.Context, r *wire.Request, to *sink) error {
	req, err := c.endpoint().NewRequest(ctx, http.MethodGet, filePath(r.Content), nil)
	if err != nil {
		return err
	}
	if r.Urgency() == wire.Emergency {
		req.Header.Set(rest.HeaderEmergency, "true")
	}
	if to.written > 0 {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-", to.written))
	}
	resp, err := c.endpoint().Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusPartialContent { // a proxy may ignore the range
		if _, err := io.CopyN(io.Discard, resp.Body, to.written); err != nil {
			return err
		}
	}
	_, err = io.CopyBuffer(to, io.LimitReader(resp.Body, r.Content.Size-to.written), make([]byte, min(r.Content.Size+1, 256<<10)))
	return err
}

// sink tells a failed write, which is final, from a failed read.
type sink struct {
	w       io.Writer
	written int64
	err     error
}

func (s *sink) Write(p []byte) (n int, err error) {
	n, s.err = s.w.Write(p)
	s.written += int64(n)
	return n, s.err
}
