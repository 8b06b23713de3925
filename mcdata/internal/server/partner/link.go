// Package partner reaches other MCData systems.
package partner

import (
	"context"
	"io"
	"net/http"
	"strconv"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

// minCopyRate, in bytes a second, bounds how long a partner may take to fetch a file.
const minCopyRate = 64 << 10

// Link calls other MCData systems on the routes that clients use.
type Link struct{ HTTP *http.Client }

func (l Link) endpoint(p *directory.Partner) rest.Endpoint {
	return rest.Endpoint{URL: p.URL, Token: p.SendToken, HTTP: l.HTTP}
}

// patience is short at first, since a new connection may get through where one
// has died. It grows with a message's age, so that a slow link serves in the end.
func patience(since time.Time) time.Duration {
	if since.IsZero() {
		return rest.OutOfReach
	}
	return min(rest.OutOfReach+max(time.Since(since), 0), rest.Stall)
}

// Request returns once the partner has stored the request and its file, or has resolved its alias.
func (l Link) Request(ctx context.Context, p *directory.Partner, r wire.Request) (receipt wire.Receipt, err error) {
	limit := patience(r.Time)
	if size := protocol.Size(&r); size > protocol.SmallSize && r.ToAlias == "" {
		limit = rest.Stall + time.Duration(size/minCopyRate)*time.Second
	} else if size > 0 {
		limit += protocol.SmallSize / minCopyRate * time.Second
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	e := l.endpoint(p)
	if r.Priority != 0 {
		e.Header, r.Priority = http.Header{rest.HeaderPriority: {strconv.Itoa(r.Priority)}}, 0
	}
	err = e.Call(ctx, http.MethodPost, "/requests", r, &receipt)
	return receipt, err
}

// Report passes on the report of one of our users.
func (l Link) Report(ctx context.Context, p *directory.Partner, r wire.Report) error {
	ctx, cancel := context.WithTimeout(ctx, patience(r.Time))
	defer cancel()
	return l.endpoint(p).Call(ctx, http.MethodPost, "/reports", r, nil)
}

// Fetch reads a file with the rights that user has at the partner.
func (l Link) Fetch(ctx context.Context, p *directory.Partner, user, file string) (io.ReadCloser, error) {
	req, err := l.endpoint(p).NewRequest(ctx, http.MethodGet, "/files/"+file, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set(rest.HeaderUser, user)
	resp, err := l.endpoint(p).Do(req)
	if err != nil {
		return nil, err
	}
	return resp.Body, nil
}
