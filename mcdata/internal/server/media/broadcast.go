package media

import (
	"context"

	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

// multicast hands an uploaded file to the procedure for group FD over MBMS
// (7.5.2.7.2 step 10), and offers the request again, now with its content.
func (x *transfer) multicast(server context.Context) {
	service, t := x.plane.service, *x.admitted
	t.Request.Content = service.Reference(t.File)
	carrier, err := x.plane.config.Broadcast(server, &t)
	if err != nil {
		service.Logger.Warn("cannot broadcast; the group gets the file by HTTP", "transaction", x.request.TransactionID, "error", err)
	}
	x.broadcast.Store(&carrier)
	if err := service.OfferAgain(server, x.request.TransactionID); err != nil && server.Err() == nil {
		service.Logger.Error("offering an uploaded file", "transaction", x.request.TransactionID, "error", err)
	}
	if carrier != nil {
		carrier.Run(server)
	} else if server.Err() == nil {
		service.Reroute(server, x.request.TransactionID, t.Receipt.Reason)
	}
}

func (x *transfer) onAir() core.Carrier {
	if c := x.broadcast.Load(); c != nil {
		return *c
	}
	return nil
}

// Offer implements core.Carrier.
func (x *transfer) Offer(user string, r *wire.Request) {
	switch c := x.onAir(); {
	case c != nil && r.Content.URL != "":
		c.Offer(user, r)
	case x.overMBMS && x.broadcast.Load() == nil:
		r.Content = x.request.Content // no reference yet, or the client would download it
	default:
		x.call.Offer(user, r)
	}
}

// Reported implements core.Carrier.
func (x *transfer) Reported(r wire.Report) {
	x.call.Reported(r)
	if c := x.onAir(); c != nil {
		c.Reported(r)
	}
}

// OnAir reports whether the file is being broadcast to user.
func (x *transfer) OnAir(user string) bool {
	c, ok := x.onAir().(interface{ OnAir(user string) bool })
	return ok && c.OnAir(user)
}
