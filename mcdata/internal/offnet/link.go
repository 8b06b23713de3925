// Package offnet is MCData without a server (TS 23.282 7.4.3, 7.5.3). A
// multicast group on the local link stands in for ProSe: requests and reports
// go to it, sealed with a shared key and repeated, and files go by FLUTE to the
// next port.
package offnet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
)

// DefaultAddress is where clients meet unless told otherwise.
var DefaultAddress = netip.MustParseAddrPort("239.192.70.68:8809")

const (
	// A request leaves burstCopies times at once, and then every heartbeat while its sender waits.
	burstCopies = 8
	// A report leaves reportCopies times, and after that whenever its request is heard.
	reportCopies = 6
	// A way signal leaves wayCopies times at once, since it has to cross a link that is overloaded.
	wayCopies     = 3
	spacing       = 40 * time.Millisecond
	reportSpacing = 2 * spacing // leaves the sender time to confirm a copy
	heartbeat     = 500 * time.Millisecond
	// silence is how long an end of a transfer may go unheard.
	silence = 10 * time.Second
	// dscpUrgent is Expedited Forwarding, in place of ProSe Per-Packet Priority.
	dscpUrgent = 46
)

// Config is what a client needs to take part.
type Config struct {
	User      string
	Key       *trust.GroupKey
	Interface string // "" is loopback
	Address   netip.AddrPort
	Logger    *slog.Logger
	// Drop, if set, loses the signalling datagrams for which it returns true.
	Drop func() bool
}

// Check reports what is wrong with the configuration.
func (c Config) Check() error {
	if c.User == "" {
		return errors.New("off-network needs the user's MCData ID")
	}
	if !c.Address.Addr().IsMulticast() || c.Address.Port() == 0 || c.Address.Port() == 65535 {
		return fmt.Errorf("off-network address %s is not a multicast group with a port from 1 to 65534", c.Address)
	}
	return nil
}

// fileAddress is where FLUTE sessions go.
func (c Config) fileAddress() netip.AddrPort {
	return netip.AddrPortFrom(c.Address.Addr(), c.Address.Port()+1)
}

// link sends and receives signals.
type link struct {
	Config
	sealer  *sealer
	out     *mcast.Sender
	in      *mcast.Listener
	signals chan signal
	stop    context.CancelFunc
	warning rate.Sometimes
}

func openLink(c Config, dscp int) (_ *link, err error) {
	l := &link{Config: c, signals: make(chan signal, 64), warning: rate.Sometimes{First: 3, Interval: 10 * time.Second}}
	if l.sealer, err = newSealer(c.Key); err != nil {
		return nil, err
	}
	if l.in, err = mcast.Listen(mcast.ListenerConfig{Interface: c.Interface, ReadBuffer: 200 << 10, QueueBytes: 2 << 20, Logger: c.Logger}); err != nil {
		return nil, err
	}
	if err = l.in.Join(c.Address, netip.Addr{}); err == nil {
		l.out, err = mcast.Dial(mcast.SenderConfig{Interface: c.Interface, Dest: c.Address, DSCP: dscp, Logger: c.Logger})
	}
	if err != nil {
		return nil, errors.Join(err, l.in.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	go l.read(ctx)
	return l, nil
}

func (l *link) close() {
	l.stop()
	_, _ = l.in.Close(), l.out.Close() // nothing is buffered
	for range l.signals {              // until read has ended
	}
}

func (l *link) read(ctx context.Context) {
	defer close(l.signals)
	for batch := range l.in.Batches() {
		for _, item := range batch.Items {
			for datagram := range item.All() {
				if l.Drop != nil && l.Drop() {
					continue
				}
				m, err := l.sealer.open(datagram)
				if err != nil {
					l.warn("ignoring an off-network datagram", "source", item.Source, "error", err)
				} else if !m.empty() {
					select {
					case l.signals <- m:
					case <-ctx.Done():
					}
				}
			}
		}
		batch.Release()
	}
}

// warn logs now and then, because anyone on the link can cause it.
func (l *link) warn(message string, args ...any) {
	l.warning.Do(func() { l.Logger.Warn(message, args...) })
}

// writeTogether is quicker than write, but a full queue may drop the datagrams all at once.
func (l *link) writeTogether(datagrams [][]byte) error {
	lengths := make([]int, len(datagrams))
	for i, d := range datagrams {
		lengths[i] = len(d)
	}
	return l.out.Write(slices.Concat(datagrams...), lengths)
}

func (l *link) write(datagrams [][]byte) error {
	for _, d := range datagrams {
		if err := l.out.Write(d, []int{len(d)}); err != nil {
			return fmt.Errorf("off-network: %w", err)
		}
	}
	return nil
}
