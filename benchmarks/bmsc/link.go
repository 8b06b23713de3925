package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/flute"
	"example.com/flutecast/xmb"
)

const (
	priorityLink   = 100e6
	priorityTrials = 50
	urgentSize     = 256 << 10
)

// priority fills the link from four sessions, and times urgent files to their first
// data packet at a listener: from their 201, and from the start of their PUT, which
// adds the upload and its writes to disk.
func (b *bench) priority(ctx context.Context) error {
	s, err := b.serve(ctx, fmt.Sprintf("link-rate: %.0fM", priorityLink/1e6))
	if err != nil {
		return err
	}
	defer s.kill()
	var sessions []xmb.Session
	for _, level := range []int{1, 10, 10, 10, 10} {
		session, err := s.session(ctx, xmb.Session{Start: time.Now().Unix(), MC: &xmb.MCExtension{ARPPriority: level}})
		if err == nil && level > 1 {
			bulk := upload("bulk", b.seed, 64<<20)
			bulk.Repetitions = 100
			err = s.Push(ctx, session.Files.PushURL, bulk)
		}
		if err != nil {
			return err
		}
		sessions = append(sessions, session)
	}

	// Each bulk file is the first of its session, so any other file is an urgent one.
	firsts, seen := make(chan time.Time, 2*priorityTrials), map[[2]uint64]bool{}
	var bulkBytes atomic.Int64
	stop, err := watch(sessions, func(p *flute.Packet, at time.Time) {
		if id := [2]uint64{p.TSI, p.TOI}; p.TOI == 1 && p.TSI != *sessions[0].Delivery.TSI {
			bulkBytes.Add(int64(len(p.Payload) + headerBytes))
		} else if !seen[id] {
			seen[id] = true
			firsts <- at
		}
	})
	if err != nil {
		return err
	}
	defer stop()
	fill := func(when string) error {
		before, start := bulkBytes.Load(), time.Now()
		err := sleep(ctx, 2*time.Second)
		share := float64(bulkBytes.Load()-before) * 8 / time.Since(start).Seconds() / priorityLink
		b.judge(share > 0.95 && share < 1.03, "%s, bulk traffic fills %.1f%% of the link", when, 100*share)
		return err
	}
	if err := fill("before"); err != nil {
		return err
	}
	for i, how := range []string{"by ARP level, in its own session", "by x-priority, in a bulk session"} {
		fromIngest, fromPut, err := b.timeUrgent(ctx, s, sessions[i], firsts)
		if err != nil {
			return err
		}
		b.judge(slices.Max(fromIngest) <= 50*time.Millisecond, "%s: first packet %s after the 201; target 50ms", how, spread(fromIngest))
		note("%s after the PUT began", spread(fromPut))
	}
	return fill("afterwards")
}

// headerBytes is what precedes an ALC payload in a frame: Ethernet, IPv4, UDP and LCT.
const headerBytes = 42 + 12

func (b *bench) timeUrgent(ctx context.Context, s *server, session xmb.Session, firsts <-chan time.Time) (fromIngest, fromPut []time.Duration, _ error) {
	for i := range uint64(priorityTrials) {
		file := upload(fmt.Sprint("urgent", i), b.seed+i, urgentSize)
		file.Priority = 1
		start := time.Now()
		if err := s.Push(ctx, session.Files.PushURL, file); err != nil {
			return nil, nil, err
		}
		ingested := time.Now()
		select {
		case at := <-firsts:
			fromIngest, fromPut = append(fromIngest, at.Sub(ingested)), append(fromPut, at.Sub(start))
		case <-time.After(10 * time.Second):
			return nil, nil, errors.New("an urgent file was not sent")
		}
		if err := sleep(ctx, 150*time.Millisecond); err != nil { // bulk traffic has the link again
			return nil, nil, err
		}
	}
	return fromIngest, fromPut, nil
}

func spread(delays []time.Duration) string {
	slices.Sort(delays)
	const grain = 100 * time.Microsecond
	return fmt.Sprintf("%v (median of %d; worst %v)", delays[len(delays)/2].Round(grain), len(delays), slices.Max(delays).Round(grain))
}

// manySessions sends ten seconds' worth in each session, under the default FEC, and
// divides the file's size by the time from its first packet to its last.
func (b *bench) manySessions(ctx context.Context) error {
	const kbits, size = 1000, 1_250_000
	s, err := b.serve(ctx, "")
	if err != nil {
		return err
	}
	defer s.kill()
	sessions := make([]xmb.Session, b.sessions)
	for i := range sessions {
		if sessions[i], err = s.session(ctx, xmb.Session{MaxIngestBitrate: kbits}); err == nil {
			err = s.Push(ctx, sessions[i].Files.PushURL, upload("file", b.seed+uint64(i), size))
		}
		if err != nil {
			return err
		}
	}
	first, last := map[uint64]time.Time{}, map[uint64]time.Time{}
	stop, err := watch(sessions, func(p *flute.Packet, at time.Time) {
		if last[p.TSI] = at; first[p.TSI].IsZero() {
			first[p.TSI] = at
		}
	})
	if err != nil {
		return err
	}
	for _, session := range sessions {
		err = errors.Join(err, s.activate(ctx, session))
	}
	err = errors.Join(err, s.awaitSent(ctx, new(string), len(sessions)), sleep(ctx, 100*time.Millisecond))
	drops := stop().KernelDrops
	if err != nil || len(first) != len(sessions) {
		return errors.Join(err, fmt.Errorf("%d of %d sessions were heard", len(first), len(sessions)))
	}
	var rates []float64
	for tsi := range first {
		rates = append(rates, size*8/last[tsi].Sub(first[tsi]).Seconds()/1000)
	}
	least, most := slices.Min(rates), slices.Max(rates)
	b.judge(least >= 0.95*kbits && most <= 1.05*kbits, "%d sessions at %d kbit/s: each from %.1f to %.1f; target within 5%%", len(sessions), kbits, least, most)
	note("server peak %d MiB resident; %d kernel drops at the listener", usage.PeakResident(s.process.Process.Pid)>>20, drops)
	return nil
}
