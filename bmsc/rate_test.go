package bmsc_test

import (
	"context"
	"net/netip"
	"testing"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/receiver"
)

func TestASessionCanFollowItsReceiversWithinTheLink(t *testing.T) {
	t.Parallel()
	const link = 40e6
	r := newRig(t, func(c *bmsc.Config) { c.LinkRate = link })
	s := r.pushSession(`, "x-delivery": {"rate": "Auto"}`)
	equal(t, "x-delivery.rate", s.Delivery.Rate, "auto")
	group := netip.MustParseAddrPort(s.Delivery.Group)
	air := must(mcast.Listen(mcast.ListenerConfig{}))
	defer air.Close()
	r.ok(air.Join(group, netip.Addr{}))

	ctx, stop := context.WithCancel(r.ctx)
	defer stop()
	var got receiver.Result
	rx := must(receiver.New(receiver.Config{Dir: t.TempDir(), OnFile: func(res receiver.Result) { got = res; stop() }}))
	defer rx.Close()
	must(rx.Join(receiver.Session{Group: group, AnyTSI: true}))
	done := make(chan error, 1)
	go func() { done <- rx.Run(ctx) }()

	pushed := false
	_ = air.Consume(ctx, func(items []mcast.Datagrams) { // until the file has come
		for _, item := range items {
			for d := range item.All() {
				var p feedback.Probe
				if p.Parse(d) != nil || len(p.Watched) == 0 {
					continue
				}
				if p.Rate > link/8 {
					t.Errorf("the rate is %g bytes a second", p.Rate)
				}
				if !pushed {
					pushed = true
					r.push(s, "a", noise(1, 2<<20))
				}
			}
		}
	})
	r.ok(<-done)
	equal(t, "status", got.Status, receiver.Verified)
}
