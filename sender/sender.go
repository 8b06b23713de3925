// Package sender puts files on multicast as a FLUTE session, repairs what
// receivers miss, and learns who has what. It is the mirror of package receiver.
//
// For one transfer of files and trees, call [Sender.Send]. For a session that
// lasts, call [Sender.Run], and meanwhile [Sender.Add] and [Sender.Remove].
package sender

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/pace"
	"example.com/flutecast/internal/standin"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/internal/tunnel"
	"example.com/flutecast/sender/internal/session"
	"example.com/flutecast/sender/internal/steer"
	"example.com/flutecast/sender/internal/tally"
)

// Sender is one FLUTE session. Its methods are safe for concurrent use.
type Sender struct {
	cfg      Config
	log      *slog.Logger
	socket   tunnel.Socket // nil with Config.Output
	pacer    *pace.Pacer
	copies   *copies
	session  *session.Session
	tally    *tally.Tally
	service  *service              // nil without a back channel
	steering *steer.Steering       // nil without a roll call
	accept   func(netip.Addr) bool // the hosts that are answered; nil for all

	transfer atomic.Pointer[transfer]
	writing  atomic.Uint64 // goes up while receivers copy a file to a pipe or device

	mu      sync.Mutex
	added   bool
	inRun   bool
	closed  bool
	running context.Context //nolint:containedctx // of Run; lets a repair request see the sending end
}

var errClosed = errors.New("sender: the Sender is closed")

// New opens the sockets. Nothing is sent before Send or Run.
func New(cfg Config) (_ *Sender, err error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	s := &Sender{cfg: cfg, log: cfg.Logger, pacer: pace.New(0)}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if err := s.cfg.complete(); err != nil {
		return nil, err
	}
	var signer *trust.Signer
	if cfg.SigningKey != "" {
		if signer, err = trust.LoadSigner(cfg.SigningKey); err != nil {
			return nil, err
		}
	}
	if s.copies, err = newCopies(&cfg); err != nil {
		return nil, err
	}
	if err := s.openOutput(); err != nil {
		return nil, err
	}
	if cfg.WaitFor != 0 && cfg.Listener == nil && cfg.RepairURL == "" {
		if err := s.openBackChannel(); err != nil {
			return nil, err
		}
	}
	s.tally = tally.New(func(location string) (flute.File, bool, bool) { return s.session.Lookup(location) }, s.troubled)
	var pacer Pacer = s.pacer
	write := s.cfg.Output.Write
	if cfg.WaitFor != 0 || cfg.Rate == RateAuto {
		if err := s.openFeedback(); err != nil {
			return nil, err
		}
		pacer, write = s.steering, s.steering.Write
	}
	s.SetRate(s.cfg.Rate)
	if cfg.Pacer != nil {
		pacer = both{pacer, cfg.Pacer}
	}
	// With WaitFor, the service ends before other receivers would ask for repair.
	cfg.FEC.ShortBlocks = cfg.FEC.ShortBlocks || cfg.WaitFor == 0 && s.advertised() != ""
	s.session, err = session.New(session.Config{
		Output: s.cfg.Output, Write: write, Pacer: pacer, TSI: cfg.TSI, MBMS: cfg.FEC.MBMS, Version: cfg.Version, FEC: cfg.FEC, MD5: cfg.MD5, Signer: signer,
		RepairURL: s.advertised(), Moved: s.advertised, Backoff: s.cfg.RepairBackoff,
		FirstTOI: cfg.FirstTOI, FirstInstance: cfg.FirstInstance, Reserve: cfg.Reserve, OnEvent: s.onEvent, Logger: s.log,
		Clock: standin.Clock(cfg.Interface),
	})
	if err != nil {
		return nil, err
	}
	if s.repairURL() != "" {
		s.service = newService(s)
	}
	return s, nil
}

func (s *Sender) openOutput() (err error) {
	c := &s.cfg
	if c.Output != nil {
		return nil
	}
	s.socket, err = tunnel.Dial(c.Tunnel, mcast.SenderConfig{
		Interface: c.Interface, Dest: cmp.Or(c.Group, mcast.DefaultGroup), TTL: c.TTL, DSCP: c.DSCP, MTU: c.MTU,
		NoOffload: c.NoOffload, Portable: c.Portable, Prefer: listenAddress(c.Listener).Addr(), Logger: s.log,
	})
	if err == nil {
		c.Output = s.socket
	}
	return err
}

// Source returns the address that the datagrams come from, which follows the
// interface's. With Config.Output it is that of its Source method, or zero if it has none.
func (s *Sender) Source() netip.AddrPort {
	if out, ok := s.cfg.Output.(interface{ Source() netip.AddrPort }); ok {
		return out.Source()
	}
	return netip.AddrPort{}
}

// Err tells why the Sender cannot send just now, or is nil. It waits such faults out:
// a link that is down, a firewall, a lost address, a shortage of descriptors.
func (s *Sender) Err() error {
	if out, ok := s.cfg.Output.(interface{ Err() error }); ok {
		if err := out.Err(); err != nil {
			return err
		}
	}
	return s.session.Err()
}

// SetRate takes the place of Config.Rate, from the next batch on. RateAuto is
// DefaultRate for a Sender that was made with neither it nor WaitFor.
func (s *Sender) SetRate(bitsPerSecond int64) {
	switch rate := cmp.Or(bitsPerSecond, s.cfg.defaultRate()); {
	case s.steering == nil && rate == RateAuto:
		s.pacer.SetRate(DefaultRate)
	case s.steering == nil:
		s.pacer.SetRate(rate)
	case rate == RateAuto:
		s.steering.Fix(-1)
	default:
		s.steering.Fix(max(rate, 0))
	}
}

// Run sends what is added, until ctx ends or sending fails for good; see [Sender.Err]. A later
// Run carries on where it stopped, and unicast repair goes on in between. Only one may run at a time.
// When ctx ends, it returns ctx.Err().
func (s *Sender) Run(ctx context.Context) error {
	var probing sync.WaitGroup
	defer probing.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	if s.steering != nil {
		probing.Go(func() { s.steering.Run(ctx) })
	}
	if err := s.enterRun(ctx); err != nil {
		return err
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.inRun = false
	}()
	return s.session.Run(ctx)
}

func (s *Sender) enterRun(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return errClosed
	case s.inRun:
		return errors.New("sender: Run is already running")
	}
	s.inRun, s.running = true, ctx
	return nil
}

// Finish makes Run close the session and return nil, once all that was added has left.
// It waits for no receiver. A carousel never ends, so Remove it first.
func (s *Sender) Finish() { s.session.Finish() }

func (s *Sender) onEvent(e flute.Event) {
	if e.Kind == flute.Failed {
		s.tally.Withdraw(e.TOI)
	}
	if t := s.transfer.Load(); t != nil && t.stream != nil {
		t.stream.onEvent(e)
	} else if t != nil {
		t.onEvent(e)
	}
	if s.cfg.OnEvent != nil {
		s.cfg.OnEvent(e)
	}
}

// Close releases the sockets and the temporary files. Call it after Send or Run has returned.
func (s *Sender) Close() (err error) {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	if s.service != nil {
		s.service.close()
	} else if s.cfg.Listener != nil {
		err = s.cfg.Listener.Close()
	}
	if s.steering != nil {
		s.steering.Close()
	}
	if s.session != nil {
		s.session.Close()
	}
	if s.socket != nil {
		err = errors.Join(err, s.socket.Close())
	}
	return errors.Join(err, s.copies.remove())
}
