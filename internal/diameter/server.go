package diameter

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"
)

// Connections at a time: from one address of a peer, and from all others together.
// Those get only as far as the result code that tells them so.
const maxFromPeer, maxFromStrangers = 16, 16

// Server takes connections from listed peers.
type Server struct {
	*Node
	// Known reports whether any peer has the address.
	Known func(netip.Addr) bool
	// Admit reports whether the connection's Host may connect from where it does.
	Admit func(*Conn) bool
	// Connected is told of each admitted connection.
	Connected func(*Conn)

	mu   sync.Mutex
	open map[netip.Addr]int // strangers count under the zero address
}

// Serve runs until ctx ends. It then closes the listener and disconnects the peers.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	s.open = map[netip.Addr]int{}
	var conns sync.WaitGroup
	defer conns.Wait()
	context.AfterFunc(ctx, func() { listener.Close() })
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.warn("cannot take a Diameter connection", "error", err)
			time.Sleep(100 * time.Millisecond) // for descriptors to come free
			continue
		}
		c := newConn(s.Node, socket)
		leave, err := s.enter(c.Remote)
		if err != nil {
			s.warn("refused a Diameter connection", "address", c.Remote, "error", err)
			c.close(err)
			continue
		}
		conns.Go(func() {
			defer leave()
			s.serve(ctx, c)
		})
	}
}

func (s *Server) enter(from netip.Addr) (leave func(), err error) {
	limit := maxFromPeer
	if !s.Known(from) {
		from, limit = netip.Addr{}, maxFromStrangers
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open[from] >= limit {
		return nil, errors.New("too many connections")
	}
	s.open[from]++
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.open[from]--; s.open[from] == 0 {
			delete(s.open, from)
		}
	}, nil
}

func (s *Server) serve(ctx context.Context, c *Conn) {
	if err := c.respond(ctx, s.Admit); err != nil {
		if _, answered := errors.AsType[*Error](err); !answered {
			s.warn("refused a Diameter connection", "address", c.Remote, "error", err)
		}
		c.close(err)
		return
	}
	s.Logger.Info("a Diameter peer connected", "peer", c.Host, "address", c.Remote)
	s.Connected(c)
	if err := c.run(ctx); ctx.Err() == nil {
		s.Logger.Info("a Diameter peer's connection ended", "peer", c.Host, "cause", err)
	}
}
