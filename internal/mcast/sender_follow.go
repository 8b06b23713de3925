package mcast

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"example.com/flutecast/internal/disk"
)

const (
	// A failed Write counts against Err for this long, unless another succeeds.
	faultLasts = 2 * time.Second
	// firstAnswer is how long the first Write to a host waits for the next hop to answer.
	firstAnswer = 500 * time.Millisecond
)

// An Outage is the error of a Write that the network did not take. A later Write
// may succeed: the Sender follows its interface, also to a new address.
type Outage struct {
	Sent int // datagrams that left before it
	Err  error
}

func (o *Outage) Error() string { return o.Err.Error() }
func (o *Outage) Unwrap() error { return o.Err }

// An outlet is the socket for one state of the interface.
type outlet struct {
	writer
	ifi    *net.Interface
	source netip.AddrPort
}

type fault struct {
	err error
	at  time.Time
}

// Err tells why nothing can be sent now, or is nil. It also works while the Sender is idle.
func (s *Sender) Err() error {
	if _, err := s.current(); err != nil {
		return err
	}
	if f := s.fault.Load(); f != nil && time.Since(f.at) < faultLasts {
		return f.err
	}
	return nil
}

// current returns the socket, having compared it with the interface if that is due.
// A lost link, or an IPv6 address that is gone, gives a send no error.
func (s *Sender) current() (*outlet, error) {
	s.state.Lock()
	defer s.state.Unlock()
	if !s.closed && !s.cfg.Pinned && time.Since(s.lookedAt) >= lookEvery {
		if err := s.look(); !errors.Is(err, errCannotLook) {
			s.down = err
		}
		s.lookedAt = time.Now()
	}
	return s.out, s.down
}

func (s *Sender) look() error {
	old := s.out
	now, err := follow(s.cfg.Interface, old.ifi.Name)
	if err != nil {
		return err
	}
	if now.Index != old.ifi.Index {
		learnZones(now.Interface)
	}
	source, err := s.cfg.source(now, old.source.Addr())
	if disk.Short(err) {
		return errCannotLook
	}
	if err != nil || !s.shut && source == old.source.Addr() && now.Index == old.ifi.Index {
		return err
	}
	if !s.shut {
		s.shut = true
		_ = old.Close() // to free the port
	}
	fresh, err := s.cfg.open(now.Interface, netip.AddrPortFrom(source, old.source.Port()))
	if err != nil {
		if fresh, err = s.cfg.open(now.Interface, netip.AddrPortFrom(source, 0)); err != nil {
			return err
		}
	}
	s.out, s.shut = fresh, false
	s.cfg.Logger.Info("the interface has changed; sending from a new socket", "interface", now.Name, "source", fresh.source)
	return nil
}

// failed turns an error of the socket into that of Write.
func (s *Sender) failed(sent int, err error) error {
	err = fmt.Errorf("send to %v: %w", s.Dest(), err)
	s.state.Lock()
	defer s.state.Unlock()
	if s.closed {
		return err
	}
	if s.down == nil {
		s.lookedAt = time.Time{} // so that nothing is sent into a link that is still coming up
	}
	s.fault.Store(&fault{err, time.Now()})
	return &Outage{sent, err}
}

// hopDue reports whether it is time to make sure that unicast really leaves.
func (s *Sender) hopDue(out *outlet) bool {
	return !s.cfg.Dest.Addr().IsMulticast() && !isLoopback(out.ifi) && time.Since(s.hopAt) >= lookEvery
}

// awaitHop follows a datagram, which has made the system ask for the next hop.
func (s *Sender) awaitHop(out *outlet) error {
	for pause, start := 100*time.Microsecond, time.Now(); ; pause *= 2 {
		err := checkNextHop(s.Dest().Addr(), out.ifi)
		if err == nil {
			s.hopAt = time.Now()
		}
		if err == nil || s.fault.Load() != nil || time.Since(start) >= firstAnswer {
			return err
		}
		time.Sleep(min(pause, firstAnswer/25))
	}
}
