package sender

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/sender/internal/repairserver"
)

// Values of Config.Rate.
const (
	DefaultRate = 100_000_000 // what 0 stands for without Config.WaitFor
	RateMax     = -1          // as fast as the interface takes packets
	// RateAuto follows the slowest receiver's link, processor and disk, and sends the
	// repair symbols that the loss asks for. It needs a back channel, and stays at
	// or under DefaultRate until Config.WaitFor receivers, or at least one, give feedback.
	RateAuto = -2
)

// WaitForAll is the Config.WaitFor that waits for whoever answers the roll.
const WaitForAll = -1

// What the zero values of Config.RepairBackoff and Config.RepairBudget stand for.
const (
	DefaultRepairBackoff = repairserver.DefaultBackoff
	DefaultRepairBudget  = repairserver.DefaultBudget
)

// Config sets up a [Sender]. The zero value sends one way, on loopback.
type Config struct {
	Interface string         // a name or an address; empty is loopback, with TTL 0
	Group     netip.AddrPort // or one host; by default 239.192.70.67:4001, where recv listens
	TSI       uint64         // tells the sessions on a group apart; 0 is a TSI like any other
	TTL       int            // by default 1 for a group
	DSCP      int            // the DiffServ code point, 0 to 63
	MTU       int            // by default 1500, or the interface's if that is less
	NoOffload bool           // do without UDP segmentation offload
	Portable  bool           // one system call a datagram, as on systems other than Linux
	// Tunnel, if set, takes each multicast IP packet inside a UDP datagram, which fits
	// the MTU. Without an Interface, the routing table chooses one.
	Tunnel netip.AddrPort
	// Output, if set, takes the datagrams in place of a socket.
	Output Output

	// Rate is in bits a second on the wire. 0 is RateAuto with WaitFor, and
	// otherwise DefaultRate; beside a Pacer it is no limit.
	Rate int64
	// MinRate and MaxRate bound RateAuto. A receiver that is slower than MinRate is
	// left to catch up by repair. By default only the Sender's own link is a bound.
	MinRate, MaxRate int64
	// Pacer, if set, must also admit each batch. Senders can share a link through it.
	Pacer Pacer

	// FEC says how files are protected against loss. Its zero value sends no repair
	// symbols ahead of need. With MBMS set, all keeps to the download profile of TS 26.346.
	FEC     fec.Policy
	Version int  // of FLUTE: 1 (the default) or 2
	MD5     bool // add Content-MD5, for other receivers to check
	Gzip    bool // compress the files that shrink

	// SigningKey and Key are each a key file's path or its text.
	SigningKey string // signs every file
	Key        string // the group key: encrypts files and authenticates reports
	// CacheDir keeps the ciphertexts of Key for a month, so that receivers can resume
	// with a later Sender. By default they go with Close.
	CacheDir string

	// Listener, if set, is where the Sender serves repair, reports and the
	// announcement. It is the Sender's to close, even if New fails.
	Listener net.Listener
	// RepairURL is for a program that has an HTTP server of its own. It mounts the
	// Sender, which is an http.Handler, at this URL.
	RepairURL string
	// RepairBackoff is the window over which receivers spread their requests.
	RepairBackoff time.Duration
	// RepairBudget is the most multicast repair for a file, as a share of its size.
	// A negative value leaves all repair to unicast.
	RepairBudget float64
	// WaitFor is the number of receivers that must confirm every file of [Sender.Send].
	// With it, the Sender calls the roll. Without a Listener or RepairURL, it also opens
	// a port of its own, which answers only the hosts on the interface's link.
	WaitFor int
	// OnTrouble is told at once, one call at a time, why a receiver lacks a file or
	// is no longer followed. It must not block for long. By default that is logged.
	OnTrouble func(Trouble)
	// OnReport, if set, takes the reception reports, and the Sender then keeps no
	// tally. It is called concurrently. An error makes the receiver try again.
	OnReport func(report repair.Report, from netip.Addr) error

	// FirstTOI and FirstInstance carry on the numbering of an earlier Sender. Reserve
	// stores the values to use after a crash; it is called before any number beyond them is used.
	FirstTOI      uint64
	FirstInstance uint32
	Reserve       func(nextTOI uint64, nextInstance uint32) error
	// Series, if set, must be the same for the Senders that share that numbering, and for no others.
	// Receivers then do not fetch again what an earlier one delivered, and their users have moved away.
	Series string

	// OnEvent is told when a file starts, ends a round, is sent or fails, once those
	// packets have left. It may call the Sender, and holds up sending while it runs.
	OnEvent func(flute.Event)
	Logger  *slog.Logger // nil discards
}

// complete checks what no part checks for itself, and fills in defaults.
func (c *Config) complete() error {
	c.Rate, c.RepairBackoff = cmp.Or(c.Rate, c.defaultRate()), cmp.Or(c.RepairBackoff, DefaultRepairBackoff)
	switch {
	case c.Rate < RateAuto || c.WaitFor < WaitForAll || min(c.MinRate, c.MaxRate) < 0:
		return errors.New("sender: a rate or WaitFor is negative, and none of the named values")
	case c.WaitFor != 0 && c.OnReport != nil:
		return errors.New("sender: WaitFor needs the reports, so it cannot go with OnReport")
	case c.Rate == RateAuto && c.WaitFor == 0 && c.Listener == nil && c.RepairURL == "":
		return errors.New("sender: RateAuto needs a back channel: WaitFor, a Listener or a RepairURL")
	case c.MaxRate > 0 && c.MinRate > c.MaxRate:
		return errors.New("sender: MinRate is above MaxRate")
	}
	return nil
}

func (c *Config) defaultRate() int64 {
	switch {
	case c.Pacer != nil:
		return RateMax
	case c.WaitFor != 0:
		return RateAuto
	}
	return DefaultRate
}

// Output takes datagrams.
type Output interface {
	// Write takes datagrams that lie end to end in buf, and keeps neither slice.
	Write(buf []byte, lengths []int) error
	// MaxDatagram returns the largest UDP payload that it can carry.
	MaxDatagram() int
	// Dest returns the address that the datagrams go to.
	Dest() netip.AddrPort
}

// Pacer decides when a batch of datagrams may leave.
type Pacer interface {
	// Burst returns the most wire bytes to put in the next batch.
	Burst() int
	// Wait returns when so many bytes may be sent, or with an error when ctx ends.
	Wait(ctx context.Context, wireBytes int) error
}

// both admits a batch when two pacers have.
type both [2]Pacer

func (b both) Burst() int { return min(b[0].Burst(), b[1].Burst()) }

func (b both) Wait(ctx context.Context, wireBytes int) error {
	if err := b[0].Wait(ctx, wireBytes); err != nil {
		return err
	}
	return b[1].Wait(ctx, wireBytes)
}
