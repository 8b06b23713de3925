package fetch

import (
	"context"
	"encoding/json"

	"example.com/flutecast/internal/stream"
)

// Progress tells a Flutecast sender how much is written.
func (c *Client) Progress(ctx context.Context, servers Servers, p stream.Progress) (reply stream.Reply, err error) {
	body, err := json.Marshal(p)
	if err == nil {
		_, body, err = c.exchange(ctx, servers, []string{servers.url(stream.Path)}, c.post(stream.Path, "application/json", body), stream.MaxMessage)
	}
	if err == nil {
		err = json.Unmarshal(body, &reply)
	}
	return reply, err
}
