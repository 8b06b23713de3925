package backchannel

import (
	"context"
	"strings"

	"example.com/flutecast/internal/stream"
)

// Progress tells the sender how much is written, and calls then in a later turn, even
// after the receiver has hung up. It reports false, and does nothing, if there is no way to.
func (l *Link) Progress(p stream.Progress, then func(stream.Reply, error)) bool {
	if !l.hasCatalog() || !l.hopeful() {
		return false
	}
	a, servers := l.agent, l.servers
	p.Receiver, p.Name = a.cfg.ID, a.cfg.Name
	if len(p.Failure) > maxReason {
		p.Failure = strings.ToValidUTF8(p.Failure[:maxReason], "") + "…"
	}
	a.loop.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), lastReportTime)
		defer cancel()
		reply, err := a.client.Progress(ctx, servers, p)
		a.loop.Enter()
		defer a.loop.Leave()
		then(reply, err)
	})
	return true
}
