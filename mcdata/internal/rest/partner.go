package rest

import (
	"context"
	"io"
	"net/http"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/wire"
)

// minCopyRate, in bytes a second, bounds how long a partner may take to fetch a file.
const minCopyRate = 64 << 10

// Partners calls other MCData systems on the routes that clients use.
type Partners struct{ HTTP *http.Client }

func (l Partners) endpoint(p *directory.Partner) Endpoint {
	return Endpoint{URL: p.URL, Token: p.SendToken, HTTP: l.HTTP}
}

// Request returns once the partner has stored the request and its file.
func (l Partners) Request(ctx context.Context, p *directory.Partner, r wire.Request) error {
	limit := stall
	if r.Content != nil {
		limit += time.Duration(r.Content.Size/minCopyRate) * time.Second
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return l.endpoint(p).Call(ctx, http.MethodPost, "/requests", r, nil)
}

// Report passes on the report of one of our users.
func (l Partners) Report(ctx context.Context, p *directory.Partner, r wire.Report) error {
	ctx, cancel := context.WithTimeout(ctx, stall)
	defer cancel()
	return l.endpoint(p).Call(ctx, http.MethodPost, "/reports", r, nil)
}

// Fetch reads a file with the rights that user has at the partner.
func (l Partners) Fetch(ctx context.Context, p *directory.Partner, user, file string) (io.ReadCloser, error) {
	req, err := l.endpoint(p).NewRequest(ctx, http.MethodGet, "/files/"+file, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set(HeaderUser, user)
	resp, err := l.endpoint(p).Do(req)
	if err != nil {
		return nil, err
	}
	return resp.Body, nil
}
