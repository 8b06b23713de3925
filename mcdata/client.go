package mcdata

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

// Client is one user's MCData client. It is safe for concurrent use. A refusal
// by the server is returned as a [*wire.Error].
type Client struct {
	URL   string       // the server's address, with or without /mcdata/v1
	Token string       // says who the user is
	HTTP  *http.Client // nil means http.DefaultClient; it must have no Timeout
}

func (c *Client) endpoint() rest.Endpoint {
	return rest.Endpoint{URL: c.URL, Token: c.Token, HTTP: c.HTTP}
}

// callTimeout bounds a call that moves no file.
const callTimeout = time.Minute

func (c *Client) call(ctx context.Context, method, path string, in, out any) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return c.endpoint().Call(ctx, method, path, in, out)
}

// maxRetryWait is about the longest that a client leaves a server alone that it has lost.
const maxRetryWait = time.Second

// retry repeats attempt while it fails for a reason that may pass, for as long
// as patience, or without end if that is 0.
func retry(ctx context.Context, patience time.Duration, attempt func() error) error {
	var since time.Time
	for wait := 50 * time.Millisecond; ; wait = min(2*wait, maxRetryWait) {
		err := attempt()
		if since.IsZero() {
			since = time.Now()
		}
		if !rest.Transient(err) || patience > 0 && time.Since(since) > patience || !pause(ctx, wait) {
			return err
		}
	}
}

// pause waits for about d, so that clients do not return all at once. It
// reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d/2 + rand.N(d)):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Profile returns the user's identity, groups, aliases and limits.
func (c *Client) Profile(ctx context.Context) (p wire.Profile, err error) {
	err = c.call(ctx, http.MethodGet, "/profile", nil, &p)
	return p, err
}

func (c *Client) toggle(ctx context.Context, path string, on bool) error {
	if on {
		return c.call(ctx, http.MethodPut, path, nil, nil)
	}
	return c.call(ctx, http.MethodDelete, path, nil, nil)
}

func groupPath(group string) string { return "/groups/" + url.PathEscape(group) }

// SetAffiliation joins or leaves a group. It lasts across connections.
func (c *Client) SetAffiliation(ctx context.Context, group string, affiliated bool) error {
	return c.toggle(ctx, groupPath(group)+"/affiliation", affiliated)
}

// SetAlias activates or deactivates a functional alias. It lasts across connections.
func (c *Client) SetAlias(ctx context.Context, alias string, active bool) error {
	return c.toggle(ctx, "/aliases/"+url.PathEscape(alias), active)
}

// CancelEmergency ends a group's emergency state, or the user's own if group is empty.
func (c *Client) CancelEmergency(ctx context.Context, group string) error {
	if group == "" {
		return c.toggle(ctx, "/emergency", false)
	}
	return c.toggle(ctx, groupPath(group)+"/emergency", false)
}

// CancelImminentPeril ends a group's imminent peril state.
func (c *Client) CancelImminentPeril(ctx context.Context, group string) error {
	return c.toggle(ctx, groupPath(group)+"/imminent-peril", false)
}

// submitPatience is how long Submit tries a server that does not answer.
const submitPatience = 5 * time.Second

// identify gives a request the identifiers that it lacks.
func identify(r *wire.Request) {
	r.ConversationID = cmp.Or(r.ConversationID, uuid.NewString())
	r.TransactionID = cmp.Or(r.TransactionID, uuid.NewString())
}

// Submit sends a request, with new identifiers where it has none. It retries
// safely, and follows a functional alias resolution: the receipt's Resolved
// then names the user that got the request.
func (c *Client) Submit(ctx context.Context, r wire.Request) (receipt wire.Receipt, err error) {
	limit := callTimeout
	switch {
	case r.Kind == wire.FD:
		limit = math.MaxInt64 // the server may have to copy the file from a partner
	case r.Kind == wire.SDS && r.ToAlias == "":
		limit = rest.OutOfReach // a new connection may get through where one has died
	}
	return c.submit(ctx, r, submitPatience, limit)
}

var errNoReceipt = errors.New("the MCData server has stopped answering; it may still pass the request on")

// submit tries for as long as patience, and gives each attempt at most limit.
func (c *Client) submit(ctx context.Context, r wire.Request, patience, limit time.Duration) (receipt wire.Receipt, err error) {
	identify(&r)
	post := func() error {
		ctx, cancel := context.WithTimeoutCause(ctx, limit, errNoReceipt)
		defer cancel()
		return c.endpoint().Call(ctx, http.MethodPost, "/requests", r, &receipt)
	}
	if r.ToAlias != "" {
		patience = submitPatience // a partner that is away resolves nothing
	}
	if err := retry(ctx, patience, post); err != nil || receipt.Resolved == "" {
		return receipt, err
	}
	r.To, r.ToAlias = receipt.Resolved, ""
	err = retry(ctx, patience, post)
	return receipt, err
}

// Report sends a response, a download completed report or a disposition notification.
func (c *Client) Report(ctx context.Context, r wire.Report) error {
	return c.call(ctx, http.MethodPost, "/reports", r, nil)
}

// Transaction returns a request with each recipient's latest report.
func (c *Client) Transaction(ctx context.Context, id string) (t wire.Transaction, err error) {
	err = c.call(ctx, http.MethodGet, "/transactions/"+url.PathEscape(id), nil, &t)
	return t, err
}

// HistoryFilter selects transactions. Its zero value is the latest 20.
type HistoryFilter struct {
	Group, Conversation string
	Before              string // the Next of the page before
	Limit               int    // up to 100
}

// History lists what the user sent and, for a supervisor, what its groups got.
func (c *Client) History(ctx context.Context, f HistoryFilter) (h wire.History, err error) {
	query := url.Values{"group": {f.Group}, "conversation": {f.Conversation}, "before": {f.Before}}
	if f.Limit != 0 {
		query.Set("limit", strconv.Itoa(f.Limit))
	}
	err = c.call(ctx, http.MethodGet, "/transactions?"+query.Encode(), nil, &h)
	return h, err
}
