package benchmarks

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"

	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/receiver"
	"example.com/flutecast/sender"
)

// A job is the first line of a worker's input. The sender starts at the next
// line, and every worker stops when its input ends.
type job struct {
	Case

	Receiver  int // numbered from 1; 0 is the sender
	Dest      netip.AddrPort
	Path      string // the file to send, or the folder to receive into
	Seed      uint64
	OneWay    bool
	NoOffload bool
}

// A worker writes three messages: that it is ready, how the transfer ended, and
// its totals.
type message struct {
	Error  string `json:",omitempty"`
	Totals totals `json:",omitzero"`
}

type totals struct {
	Packets, Injected        int64
	WireBytes, RepairedBytes int64
	KernelDrops              uint64
	Peak                     int64
	Scheme, Mode             string
}

// A role is the life of a worker.
type role struct {
	job

	out     *json.Encoder
	started chan struct{}
	ended   sync.Once
}

// Work plays the sender or one receiver for a Sweep, which talks to it through
// in and out. It uses only loopback.
func Work(ctx context.Context, in io.Reader, out io.Writer) error {
	r := &role{out: json.NewEncoder(out), started: make(chan struct{})}
	orders := json.NewDecoder(in)
	if err := orders.Decode(&r.job); err != nil {
		return fmt.Errorf("read the job: %w", err)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		if orders.Decode(new(string)) == nil {
			close(r.started)
			_, _ = io.Copy(io.Discard, in)
		}
	}()
	play := r.receive
	if r.Receiver == 0 {
		play = r.send
	}
	t, err := play(ctx)
	if err != nil {
		return err
	}
	r.end(errors.New("the file did not get through"))
	t.Peak = usage.PeakResident(os.Getpid())
	return r.out.Encode(message{Totals: t})
}

// end reports the first outcome.
func (r *role) end(err error) {
	r.ended.Do(func() {
		var m message
		if err != nil {
			m.Error = err.Error()
		}
		_ = r.out.Encode(m) // a broken pipe shows again with the totals
	})
}

func (r *role) receive(ctx context.Context) (totals, error) {
	cfg := receiver.Config{
		Dir: r.Path, NoOffload: r.NoOffload, NoRepair: r.OneWay,
		OnFile: func(result receiver.Result) {
			if result.Status == receiver.Verified {
				r.end(nil)
			} else {
				r.end(cmp.Or(result.Err, errors.New(string(result.Status))))
			}
		},
	}
	loss := newLossModel(r.Loss, r.Burst, r.Seed, uint64(r.Receiver))
	if r.Loss > 0 {
		cfg.Drop = loss.drop
	}
	engine, err := receiver.New(cfg)
	if err != nil {
		return totals{}, err
	}
	defer engine.Close()
	if _, err := engine.Join(receiver.Session{Group: r.Dest, AnyTSI: true}); err != nil {
		return totals{}, err
	}
	if err := r.out.Encode(message{}); err != nil {
		return totals{}, err
	}
	err = engine.Run(ctx)
	stats := engine.Stats()
	return totals{Packets: loss.seen, Injected: loss.lost, KernelDrops: stats.KernelDrops, Mode: stats.Mode}, err
}

func (r *role) send(ctx context.Context) (t totals, err error) {
	const headerRoom = 92 // for IP, UDP and the longest ALC header
	cfg := sender.Config{
		Group: r.Dest, NoOffload: r.NoOffload, MTU: max(mcast.DefaultMTU, r.SymbolSize+headerRoom), Rate: cmp.Or(r.Rate, sender.RateMax), TSI: 1,
		OnEvent: func(e flute.Event) {
			if e.Kind == flute.Sent || e.Kind == flute.Failed {
				r.end(e.Err)
			}
		},
	}
	if cfg.FEC, err = r.policy(); err != nil {
		return t, err
	}
	if !r.OneWay {
		if cfg.Listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
			return t, err
		}
		cfg.WaitFor = r.Receivers
	}
	s, err := sender.New(cfg)
	if err != nil {
		return t, err
	}
	defer s.Close()
	if t.Scheme, err = r.transmit(ctx, s); err != nil {
		return t, err
	}
	sent := s.Stats()
	t.Packets, t.Mode = sent.Packets, sent.Mode
	t.WireBytes, t.RepairedBytes = sent.WireBytes+sent.UnicastBytes, sent.UnicastBytes+sent.MulticastBytes
	return t, nil
}

// transmit waits for the start, and then sends, and repairs, until ctx ends.
// Taking the file's digest is part of the time measured.
func (r *role) transmit(ctx context.Context, session *sender.Sender) (scheme string, err error) {
	if err := r.out.Encode(message{}); err != nil {
		return "", err
	}
	select {
	case <-r.started:
	case <-ctx.Done():
		return "", ctx.Err()
	}
	object, err := session.Describe(ctx, r.Path, "file:///"+filepath.Base(r.Path))
	if err != nil {
		return "", err
	}
	files, err := session.Add(object)
	if err != nil {
		return "", err
	}
	if err := session.Run(ctx); ctx.Err() == nil {
		return "", err
	}
	return files[0].OTI.ID.String(), nil
}
