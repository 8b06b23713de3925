package sender

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/time/rate"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/sender/internal/follow"
	"example.com/flutecast/sender/internal/steer"
)

// openBackChannel listens on a free port, for the hosts on the interface's link.
func (s *Sender) openBackChannel() error {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: s.homeAddress().AsSlice()})
	if err != nil {
		return fmt.Errorf("opening the back channel: %w", err)
	}
	link, warning := mcast.NewLink(func() netip.Addr { return cmp.Or(s.Source().Addr(), s.homeAddress()) }), rate.Sometimes{First: 3}
	s.accept = func(host netip.Addr) bool {
		on := link.Has(host)
		if !on {
			warning.Do(func() {
				s.log.Warn("a host that is not on this interface's link was not answered; --repair-listen serves every host", "host", host)
			})
		}
		return on
	}
	s.cfg.Listener = choosyListener{l, s.accept}
	return nil
}

// homeAddress is where the Sender's own ports listen. Zero is every address, which outlasts a change of the interface's.
func (s *Sender) homeAddress() netip.Addr {
	source := s.Source().Addr()
	switch {
	case !source.IsValid():
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	case source.IsLoopback():
		return source
	}
	return netip.Addr{}
}

type choosyListener struct {
	*net.TCPListener
	accept func(netip.Addr) bool
}

func (l choosyListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		if from, ok := conn.RemoteAddr().(*net.TCPAddr); ok && l.accept(from.AddrPort().Addr()) {
			return conn, nil
		}
		conn.Close()
	}
}

// openFeedback takes the port number of the back channel for UDP too, so that a firewall needs only one.
func (s *Sender) openFeedback() error {
	cfg := &s.cfg
	mailbox, err := mcast.OpenMailbox(cfg.Interface, s.homeAddress(), listenAddress(cfg.Listener).Port())
	if err != nil {
		return fmt.Errorf("opening a port for feedback: %w", err)
	}
	s.steering = steer.New(steer.Config{
		Config: follow.Config{
			TSI: cfg.TSI, Expect: max(cfg.WaitFor, 1), MinRate: cfg.MinRate, MaxRate: cfg.MaxRate,
			OnLeft: func(id, why string) {
				s.tally.Left(id, "no longer followed, and left to catch up: "+why, s.session.Total())
			},
			OnTwin: s.tally.Twin,
		},
		Write: cfg.Output.Write, Overhead: mcast.Overhead(cfg.Output.Dest().Addr()), Pacer: s.pacer, Mailbox: mailbox,
		Key: s.copies.Key, Accept: s.accept, OnAnswer: s.answered,
		OnLoss: func(share float64, receivers int) { s.session.Protect(share, receivers) },
	})
	return nil
}

func (s *Sender) answered(id, name string, from netip.Addr, authentic bool) {
	switch {
	case s.cfg.OnReport != nil && authentic:
		s.tally.Meet(id, name, from)
	case s.cfg.OnReport != nil:
	case authentic:
		s.tally.Enrol(id, name, from)
	default:
		s.tally.Stranger(id, name, from)
	}
}
