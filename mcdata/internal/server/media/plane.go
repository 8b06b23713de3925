// Package media holds the MCData server's procedures on the media plane (TS
// 23.282 7.4.2.3, 7.4.2.4, 7.4.2.6, 7.4.2.7, 7.5.2.5, 7.5.2.7). Package core has
// admitted a request before it comes here, and keeps its reports.
//
// The server is the passive end of every MSRP session, so clients need no open port.
package media

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

const (
	defaultMaxCalls = 256
	maxCallsPerUser = 16
	// urgentRoom times as many calls are let in if they are urgent, and so are all the others.
	urgentRoom = 4
	// maxLegs bounds the connections to recipients, which take 200 KiB each. Urgent calls may exceed it.
	maxLegs = 512
	// patience is how long a client has to answer, to connect, and to begin sending.
	patience = 30 * time.Second
)

// Config describes the media plane.
type Config struct {
	Listen string      // the TCP address to listen on
	TLS    *tls.Config // nil for plain TCP
	// MaxCalls bounds the transfers and sessions in progress. Zero means 256.
	MaxCalls int
	// Broadcast is the procedure for group FD over MBMS, if there is a BM-SC.
	Broadcast core.Procedure
	// Unavailable returns why Broadcast would fail now, or "".
	Unavailable func() string
}

// Plane is the server's MSRP listener and the calls on it.
type Plane struct {
	service  *core.Service
	config   Config
	listener *msrp.Listener
	port     int
	legs     atomic.Int64

	mu    sync.Mutex
	calls []*call // oldest first
}

// Open listens, and adds the media plane's procedures to a service that has not started.
func Open(ctx context.Context, service *core.Service, config Config) (*Plane, error) {
	if err := service.WithdrawInterrupted(ctx); err != nil {
		return nil, err
	}
	if err := service.ResumeBroadcasts(ctx); err != nil {
		return nil, err
	}
	socket, err := new(net.ListenConfig).Listen(ctx, "tcp", config.Listen)
	if err != nil {
		return nil, fmt.Errorf("MCData media plane: %w", err)
	}
	p := &Plane{service: service, config: config, port: socket.Addr().(*net.TCPAddr).Port}
	service.Logger.Debug("MCData media plane", "address", socket.Addr(), "tls", config.TLS != nil)
	if config.TLS != nil {
		// A user proves itself with the session ID that its token earned.
		secure := config.TLS.Clone()
		secure.NextProtos, secure.ClientAuth = nil, tls.NoClientCert
		socket = tls.NewListener(socket, secure)
	}
	p.listener = msrp.Listen(socket)
	service.Handle(wire.FDMedia, p.startTransfer)
	service.Handle(wire.SDSMedia, p.startTransfer)
	service.Handle(wire.SDSSession, p.startSession)
	return p, nil
}

// host is where users reach the media plane.
func (p *Plane) host() string {
	base, err := url.Parse(p.service.BaseURL())
	if err != nil {
		return ""
	}
	return base.Hostname()
}

// Close stops listening. Close the service first.
func (p *Plane) Close() error { return p.listener.Close() }

func (p *Plane) newURI() msrp.URI { return msrp.NewURI(p.config.TLS != nil, p.host(), p.port) }

func badSDP(format string, args ...any) error {
	return wire.Errorf(wire.Invalid, "sdp", format, args...)
}

// parseOffer checks what every procedure needs of a sender's offer.
func (p *Plane) parseOffer(text string, direction msrp.Direction, mediaType string) (msrp.Description, error) {
	offer, err := msrp.ParseSDP(text)
	switch {
	case err != nil:
		return offer, badSDP("%v", err)
	case offer.Path.TLS && p.config.TLS == nil:
		return offer, badSDP("this server has no certificate, so it needs TCP/MSRP")
	case !offer.Path.TLS && p.config.TLS != nil:
		return offer, badSDP("this server needs TCP/TLS/MSRP")
	case offer.Direction != direction:
		return offer, badSDP("this procedure needs a=%s", direction)
	case offer.Setup == msrp.Passive:
		return offer, badSDP("the client must connect: use a=setup:active or actpass")
	case !offer.Accepts(mediaType):
		return offer, badSDP("a=accept-types must include %s", mediaType)
	}
	offer.AcceptTypes = []string{mediaType}
	return offer, nil
}

var errPreempted = errors.New("a communication of higher priority took its place")

// compareRank orders calls by emergency, and then by requested priority.
func compareRank(a, b *call) int {
	return cmp.Or(cmp.Compare(a.request.Urgency(), b.request.Urgency()), cmp.Compare(a.request.Priority, b.request.Priority))
}

// enter gives a call a place, if need be that of the oldest one of the lowest rank.
func (p *Plane) enter(c *call) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	rivals := slices.DeleteFunc(slices.Clone(p.calls), func(other *call) bool { return other.request.From != c.request.From })
	limit, whose := maxCallsPerUser, "user"
	if len(rivals) < limit {
		rivals, limit, whose = p.calls, cmp.Or(p.config.MaxCalls, defaultMaxCalls), "server"
	}
	if len(rivals) >= limit {
		lowest := slices.MinFunc(rivals, compareRank)
		switch {
		case compareRank(c, lowest) > 0:
			lowest.end(errPreempted)
			p.remove(lowest)
		case c.request.Urgency() == wire.Normal || len(rivals) >= urgentRoom*limit:
			return wire.Errorf(wire.Unavailable, "priority", "the %s already has %d media plane communications, none of lower priority", whose, len(rivals))
		}
	}
	p.calls = append(p.calls, c)
	return nil
}

func (p *Plane) leave(c *call) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.remove(c)
}

func (p *Plane) remove(c *call) {
	p.calls = slices.DeleteFunc(p.calls, func(other *call) bool { return other == c })
}
