package fetch

import (
	"context"
	"crypto/hmac"
	"errors"
	"net/url"
	"time"

	"example.com/flutecast/internal/delta"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/surveywire"
)

// maxZerosBytes allows two varints of six bytes for each run.
const maxZerosBytes = 12 * surveywire.MaxZeros

// Survey gives an answer, and returns the next question, or nil if none has come for a
// while. One that the group key has not authenticated is returned without its files.
func (c *Client) Survey(ctx context.Context, servers Servers, a *surveywire.Answer) (*surveywire.Question, error) {
	r := c.post(surveywire.Path, "application/octet-stream", a.Marshal())
	r.patience = surveywire.Hold
	header, body, err := c.exchange(ctx, servers, []string{servers.url(surveywire.Path)}, r, surveywire.MaxQuestion)
	if err != nil || len(body) == 0 {
		return nil, err
	}
	q, err := surveywire.ParseQuestion(body)
	switch {
	case err != nil:
		return nil, err
	case q.Number <= a.Number:
		return nil, errors.New("the sender's questions are out of order")
	case c.key != nil && !hmac.Equal([]byte(header.Get(repairwire.MACHeader)), []byte(repairwire.MAC(c.key, surveywire.QuestionPurpose, body))):
		return &surveywire.Question{Number: q.Number}, nil
	}
	return &q, nil
}

// Outline returns the chunks of the file that has a stamp. It waits while the sender reads the file.
func (c *Client) Outline(ctx context.Context, servers Servers, stamp string) ([]byte, error) {
	const pause = 50 * time.Millisecond
	for {
		outline, more, err := c.aboutFile(ctx, servers, surveywire.OutlinePath, stamp, delta.MaxOutline)
		if !more {
			return outline, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Zeros returns the runs of zeros that were left out of the file that has a stamp, and whether more may follow.
func (c *Client) Zeros(ctx context.Context, servers Servers, stamp string) (zeros span.Set, more bool, err error) {
	body, more, err := c.aboutFile(ctx, servers, surveywire.ZerosPath, stamp, maxZerosBytes)
	if err == nil {
		zeros, err = span.Parse(body)
	}
	return zeros, more, err
}

func (c *Client) aboutFile(ctx context.Context, servers Servers, path, stamp string, limit int64) (body []byte, more bool, err error) {
	header, body, err := c.exchange(ctx, servers, []string{servers.url(path + url.PathEscape(stamp))}, request{patience: surveywire.Hold}, limit)
	return body, err == nil && header.Get(repairwire.MoreHeader) == "true", err
}
