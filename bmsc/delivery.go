package bmsc

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"time"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/tunnel"
	"example.com/flutecast/sender"
	"example.com/flutecast/xmb"
)

const (
	// A session is announced with the code and overhead of a file of this size.
	typicalSize = 16 << 20
	// The failure probability that a sender plans for, and among how many files it shares that under rs129.
	planFailure  = 0.0009
	plannedFiles = 1000
)

// wire is what a FLUTE sender is built from. To change it is to replace the sender.
type wire struct {
	pool.Channel
	tunnel  netip.AddrPort // the session's own, if any
	policy  fec.Policy
	follows bool // the rate follows the receivers
}

// tunnelOf returns the zero value for packets that leave as plain multicast.
func (s *Server) tunnelOf(w wire) netip.AddrPort { return cmp.Or(w.tunnel, s.cfg.Tunnel) }

// delivery is a session's settings with the server's defaults filled in.
type delivery struct {
	wire
	typical  fec.Plan
	class    link.Class
	carousel xmb.Carousel
}

func badDelivery(property, format string, args ...any) error {
	return xmb.Errorf(http.StatusBadRequest, "x-delivery.%s: %s", property, fmt.Sprintf(format, args...))
}

func (s *Server) resolve(record *store.Session) (d delivery, err error) {
	asked := *cmp.Or(record.Settings.Delivery, &xmb.Delivery{})
	d.Channel = pool.Channel{Group: record.Group, TSI: *cmp.Or(asked.TSI, &record.TSI)}
	if asked.Group != "" {
		if d.Group, err = mcast.ParseGroup(asked.Group); err == nil {
			err = pool.CheckGroup(d.Group.Addr())
		}
		if err != nil {
			return d, badDelivery("group", "%v", err)
		}
	}
	if asked.Tunnel != "" {
		if d.tunnel, err = tunnel.ParseEndpoint(asked.Tunnel); err != nil {
			return d, badDelivery("tunnel", "%v", err)
		}
	}
	implied := asked.Profile == "" && record.Settings.MC != nil
	if d.policy, err = s.policy(asked, asked.Profile == "3gpp" || implied); err == nil {
		if err = (flute.SenderConfig{TSI: d.TSI, MBMS: d.policy.MBMS}).Validate(); err != nil {
			err = badDelivery("tsi", "%v", err)
		}
	}
	if refusal, ok := err.(*xmb.Error); ok && implied { //nolint:errorlint // made just above
		refusal.Message += `; mc-extension implies the 3gpp profile unless x-delivery.profile is "lan"`
	}
	if err != nil {
		return d, err
	}
	d.policy.FastLink = s.fast(record.Settings)
	if d.typical, err = s.plan(d.wire, typicalSize); err != nil {
		return d, badDelivery("fec", "%v", err)
	}
	d.class = s.class(record.Settings, d.loadOf(d.typical))
	// The session rate is a guess at what receivers can take. One below the usual is a limit of the network.
	if d.follows = asked.Rate == "auto"; d.follows && record.Settings.MaxIngestBitrate == 0 && s.cfg.SessionRate >= sender.DefaultRate {
		d.class.Limit = s.cfg.LinkRate
	}
	d.carousel = carouselOf(asked.Carousel)
	return d, nil
}

func (s *Server) policy(asked xmb.Delivery, mbms bool) (p fec.Policy, err error) {
	p = fec.Policy{MBMS: mbms, ExpectLoss: s.cfg.ExpectLoss}
	if p.Code, err = fec.ParseCode(cmp.Or(asked.FEC, "auto")); err != nil {
		return p, badDelivery("fec", "%v", err)
	}
	switch {
	case asked.ExpectLoss != nil && asked.Repair != nil:
		return p, badDelivery("repair", "takes the place of expect-loss; set one of them to null")
	case asked.ExpectLoss != nil:
		p.ExpectLoss = *asked.ExpectLoss / 100
	case asked.Repair != nil:
		p.ExpectLoss, p.Repair, p.FixedRepair = 0, *asked.Repair/100, true
	case p.Code == fec.CodeNone: // the server's default would have each packet sent many times
		p.ExpectLoss = 0
	}
	if err := p.Validate(); err != nil {
		return p, badDelivery("fec", "%v", err)
	}
	return p, nil
}

func carouselOf(asked *xmb.Carousel) xmb.Carousel {
	switch {
	case asked == nil || asked.Mode == xmb.CarouselNone || *asked == xmb.Carousel{}:
		return xmb.Carousel{Mode: xmb.CarouselNone}
	case asked.Mode == xmb.CarouselBackToBack:
		return xmb.Carousel{Mode: xmb.CarouselBackToBack}
	}
	return xmb.Carousel{Mode: xmb.CarouselScheduled, Interval: cmp.Or(asked.Interval, 3600)}
}

// plan estimates how the sender will code a file, and fails if it cannot.
func (s *Server) plan(w wire, size int64) (fec.Plan, error) {
	datagram, err := tunnel.MaxDatagram(s.tunnelOf(w), w.Group.Addr(), cmp.Or(s.cfg.MTU, mcast.DefaultMTU))
	if err != nil {
		return fec.Plan{}, err
	}
	w.policy.SymbolLength = flute.SenderConfig{TSI: w.TSI, MBMS: w.policy.MBMS, MaxDatagram: datagram}.MaxSymbolLength(fec.SmallBlock) &^ 63
	failure := planFailure
	if w.policy.Code == fec.CodeRS129 {
		failure /= plannedFiles
	}
	plans, err := w.policy.Plan([]int64{size}, failure)
	if err != nil {
		return fec.Plan{}, err
	}
	return plans[0], nil
}

func (d delivery) view() *xmb.Delivery {
	percent := func(share float64) *float64 { return new(math.Round(share*1e8) / 1e6) }
	view := &xmb.Delivery{Group: d.Group.String(), TSI: &d.TSI, Profile: "lan", FEC: d.policy.Code.String(), Carousel: &d.carousel}
	if d.policy.MBMS {
		view.Profile = "3gpp"
	}
	if d.tunnel.IsValid() {
		view.Tunnel = d.tunnel.String()
	}
	if d.follows {
		view.Rate = "auto"
	}
	if d.policy.FixedRepair {
		view.Repair = percent(d.policy.Repair)
	} else {
		view.ExpectLoss = percent(d.policy.ExpectLoss)
	}
	return view
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
