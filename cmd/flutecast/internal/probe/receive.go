package probe

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"time"

	"example.com/flutecast/internal/mcast"
)

const (
	// silence ends a run whose last packets were lost.
	silence = 2 * reportTimeout
	// The scratch file is written in pieces of spoolChunk, and over again once it
	// has reached spoolLimit.
	spoolChunk = 1 << 20
	spoolLimit = 256 << 20
)

// ReceiveConfig describes the receiving side.
type ReceiveConfig struct {
	Socket mcast.ListenerConfig
	Group  netip.AddrPort
	Name   string
	Dir    string        // if set, what arrives is written there, so that the disk counts
	Wait   time.Duration // for a sender; 0 is for ever
	OnStep func(Step)
}

type receiver struct {
	ReceiveConfig
	history

	in    *mcast.Listener
	back  *net.UDPConn
	spool *spool

	run     uint64
	joined  bool // a sender's call was heard
	current report
	judged  bool // current is complete
	began   time.Time
	drops   uint64
}

// Receive follows one run of a sender, and returns the advice for this receiver.
func Receive(ctx context.Context, cfg ReceiveConfig) (Advice, error) {
	r := &receiver{ReceiveConfig: cfg}
	r.advice.Receiver = cfg.Name
	var err error
	if r.in, err = mcast.Listen(cfg.Socket); err != nil {
		return r.advice, err
	}
	defer r.in.Close()
	if cfg.Dir != "" {
		if r.spool, err = openSpool(cfg.Dir); err != nil {
			return r.advice, err
		}
		defer r.spool.remove()
	}
	if err := r.in.Join(cfg.Group, netip.Addr{}); err != nil {
		return r.advice, err
	}
	err = r.follow(ctx)
	if r.back != nil {
		r.back.Close()
	}
	return r.advice, err
}

func (r *receiver) follow(ctx context.Context) error {
	timeout := time.NewTimer(r.Wait)
	if r.Wait == 0 {
		timeout.Stop()
	}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout.C:
			if r.joined {
				return nil
			}
			return fmt.Errorf("no 'flutecast bench send' began on %v at %s in %v", r.Group, r.in.Interface(), r.Wait)
		case batch := <-r.in.Batches():
			heard, err := r.takeBatch(batch)
			batch.Release()
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			if heard {
				timeout.Reset(silence)
			}
		}
	}
}

// takeBatch returns io.EOF once the sender is done.
func (r *receiver) takeBatch(batch *mcast.Batch) (heard bool, err error) {
	for _, item := range batch.Items {
		for packet := range item.All() {
			h, ok := parseHeader(packet)
			if ok && !r.joined && h.Kind == kindTally && h.Step == 0 {
				r.run, r.joined = h.Run, true
			}
			if !ok || !r.joined || h.Run != r.run {
				continue
			}
			heard = true
			if err := r.take(h, packet, item.Source.Addr()); err != nil {
				return heard, err
			}
		}
	}
	return heard, nil
}

func (r *receiver) take(h header, packet []byte, from netip.Addr) error {
	switch {
	case h.Kind == kindDone:
		return io.EOF
	case h.Step < r.current.Step:
		return nil
	case h.Step > r.current.Step:
		r.current, r.judged, r.began, r.drops = report{Step: h.Step}, false, time.Now(), r.in.Stats().KernelDrops
	}
	if h.Kind == kindData {
		if r.judged {
			return nil
		}
		r.current.Packets++
		return r.spool.write(packet)
	}
	if !r.judged && h.Step > 0 {
		if err := r.spool.sync(); err != nil {
			return err
		}
		r.current.Duration, r.current.Drops = time.Since(r.began), int64(r.in.Stats().KernelDrops-r.drops)
		r.OnStep(r.judge(h, &r.current))
	}
	r.judged = true
	r.answer(netip.AddrPortFrom(from.WithZone(zone(from, r.in.Interface())), h.ReportPort))
	return nil
}

// answer ignores errors: a receiver with no way back still gets its own advice.
func (r *receiver) answer(to netip.AddrPort) {
	if r.back == nil {
		if r.back, _ = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)); r.back == nil {
			return
		}
	}
	r.current.Run, r.current.Name = r.run, fmt.Sprintf("%.48s", r.Name)
	if text, err := json.Marshal(r.current); err == nil {
		_, _ = r.back.Write(text)
	}
}

// A spool is a scratch file. A nil spool discards.
type spool struct {
	file   *os.File
	buf    []byte
	offset int64
}

func openSpool(dir string) (*spool, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(dir, ".flutecast-bench-")
	return &spool{file: file}, err
}

func (s *spool) write(b []byte) error {
	if s == nil {
		return nil
	}
	if s.buf = append(s.buf, b...); len(s.buf) < spoolChunk {
		return nil
	}
	n, err := s.file.WriteAt(s.buf, s.offset)
	s.buf = s.buf[:0]
	if s.offset += int64(n); s.offset >= spoolLimit && err == nil {
		s.offset = 0
		return s.file.Sync() // or the cache would absorb what is overwritten
	}
	return err
}

func (s *spool) sync() error {
	if s == nil {
		return nil
	}
	return s.file.Sync()
}

func (s *spool) remove() {
	s.file.Close()
	os.Remove(s.file.Name())
}
