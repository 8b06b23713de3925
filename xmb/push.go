package xmb

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// Upload is a file to push.
type Upload struct {
	Name        string    // a slash-separated path, not escaped
	Body        io.Reader // the file's bytes
	Size        int64     // 0 if not known
	ContentType string    // is passed on to the receivers

	// Flutecast extensions, with the meaning that they have in [File].
	Priority    int
	Repetitions int // times to send it; a Flutecast extension
}

// FileURL appends a file's name to a session's push-url or display-base-url.
func FileURL(base, name string) string {
	segments := strings.Split(name, "/")
	for i := range segments {
		segments[i] = url.PathEscape(segments[i])
	}
	if !strings.HasSuffix(base, "/") {
		base += "/"
	}
	return base + strings.Join(segments, "/")
}

// Push streams a file to a session's push-url, and returns once the BM-SC holds
// it. It replaces an earlier file of that name. It does not close the body.
func (c *Client) Push(ctx context.Context, pushURL string, file Upload) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPut, FileURL(pushURL, file.Name), nil)
	if err != nil {
		return err
	}
	if file.Body != nil {
		req.Body, req.ContentLength = io.NopCloser(file.Body), file.Size
	}
	if file.ContentType != "" {
		req.Header.Set("Content-Type", file.ContentType)
	}
	query := req.URL.Query()
	if file.Priority != 0 {
		query.Set("x-priority", strconv.Itoa(file.Priority))
	}
	if file.Repetitions != 0 {
		query.Set("x-repetitions", strconv.Itoa(file.Repetitions))
	}
	req.URL.RawQuery = query.Encode()
	_, err = c.do(req)
	return err
}

// Cancel stops sending a pushed file and drops it. It is a Flutecast extension.
func (c *Client) Cancel(ctx context.Context, pushURL, name string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodDelete, FileURL(pushURL, name), nil)
	if err != nil {
		return err
	}
	_, err = c.do(req)
	return err
}

// Announcement fetches a session's sa-file-url: the bundle that receivers join from.
func (c *Client) Announcement(ctx context.Context, saFileURL string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, saFileURL, nil)
	if err != nil {
		return nil, err
	}
	return c.do(req)
}
