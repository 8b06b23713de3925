package mcdata

import (
	"context"
	"errors"
	"io/fs"
	"net/http"
	"net/url"
	"time"

	"example.com/flutecast/mcdata/internal/client/inbox"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

// Offers lists up to 1000 files that the user has neither rejected nor
// completed: the most urgent first, and then the newest.
func (c *Client) Offers(ctx context.Context) ([]wire.Request, error) {
	var list protocol.Offers
	err := c.call(ctx, http.MethodGet, "/offers", nil, &list)
	return list.Offers, err
}

// Answer gives the user's response to the offer of a file, wire.Accepted or
// wire.Rejected. A listening client that left the offer open then downloads an accepted file.
func (c *Client) Answer(ctx context.Context, transaction string, response wire.Status) error {
	return c.call(ctx, http.MethodPost, "/offers/"+url.PathEscape(transaction), protocol.Answer{Status: response}, nil)
}

// Receive accepts the file of one transaction, publishes it in dir as Listen
// would, and reports that. A download that breaks off resumes, also in a later
// call or process. A listening client may use dir at the same time.
func (c *Client) Receive(ctx context.Context, transaction, dir string) (ReceivedFile, error) {
	began := time.Now()
	t, err := c.Transaction(ctx, transaction)
	if err != nil {
		return ReceivedFile{}, err
	}
	f := ReceivedFile{Request: t.Request, Via: wire.ViaHTTP}
	if about := f.Request.Content; !f.Request.Kind.IsFile() || about == nil || about.URL == "" {
		return f, wire.Errorf(wire.NotFound, "transaction-id", "names no file that the server has")
	}
	if err := c.Report(ctx, wire.Report{TransactionID: transaction, Status: wire.Accepted}); err != nil {
		return f, err
	}
	if f.Path, err = c.save(ctx, &f.Request, inbox.Shared(dir), transferPatience); err != nil {
		if ctx.Err() == nil { // the sender would otherwise go on waiting
			cause := err
			if local, ok := errors.AsType[*fs.PathError](err); ok {
				cause = local.Err
			}
			ctx, cancel := context.WithTimeout(ctx, farewell)
			defer cancel()
			_ = c.Report(ctx, failureReport(transaction, dir, cause))
		}
		return f, err
	}
	f.Elapsed = time.Since(began)
	return f, retry(ctx, transferPatience, func() error {
		return c.Report(ctx, wire.Report{TransactionID: transaction, Status: wire.Completed, Via: f.Via})
	})
}
