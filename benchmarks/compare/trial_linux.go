package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/internal/lan"
)

const (
	pollInterval = time.Millisecond
	slowPoll     = 20 // polls from one look at memory and traffic to the next
	// settleTime lets a program finish starting, or closing its file.
	settleTime = 150 * time.Millisecond
	// A run has stalled once the sender's link carries under stallBytes in stallTime.
	stallTime  = 5 * time.Second
	stallBytes = 256 << 10
)

// A load is a file, or a tree of files, to send.
type load struct {
	path  string
	files int
	bytes int64
}

// A trial is one run of one tool, on a LAN of its own.
type trial struct {
	*bench
	row
	load

	tool    tool
	setting string
	lan     *lan.LAN
}

func (t *trial) outDir(host int) string { return filepath.Join(t.scratch, "out", fmt.Sprint(host)) }
func (t *trial) copyPath(host int) string {
	return filepath.Join(t.outDir(host), filepath.Base(t.path))
}

// run returns an error only if the benchmark cannot go on. A tool that fails
// gives a sample that says why.
func (t trial) run(ctx context.Context) (s sample, err error) {
	if t.lan, err = lan.New(lan.Config{Hosts: 1 + t.Receivers, Cut: t.tool.cut, Loss: t.Loss, Links: t.hostLinks()}); err != nil {
		return s, err
	}
	defer t.lan.Close()
	defer os.RemoveAll(filepath.Dir(t.outDir(0)))
	for i := range t.lan.Hosts {
		if err := os.MkdirAll(t.outDir(i), 0o755); err != nil {
			return s, err
		}
	}
	if t.tool.direct != nil {
		s, err = t.tool.direct(&t)
	} else {
		s, err = t.transfer(ctx)
	}
	if err != nil {
		s = sample{Failure: err.Error()}
	}
	s.KernelDrops = t.lan.KernelDrops()
	return s, ctx.Err()
}

// transfer times from the start of the sender to the last complete copy.
func (t *trial) transfer(ctx context.Context) (s sample, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, t.timeout, fmt.Errorf("not done in %v", t.timeout))
	defer cancel()
	receivers, err := t.startReceivers(ctx)
	defer func() {
		for _, r := range receivers {
			r.stop()
		}
	}()
	if err != nil {
		return s, err
	}
	began := time.Now()
	sender, err := start(t.lan.Hosts[0], t.outDir(0), t.command(t.tool.send, 0))
	if err != nil {
		return s, err
	}
	defer sender.stop()
	if err := t.awaitCopies(ctx, sender, receivers); err != nil {
		return s, err
	}
	s.Seconds = time.Since(began).Seconds()
	s.Goodput = float64(t.bytes) / 1e6 / s.Seconds

	if t.tool.confirms {
		if err := sender.wait(ctx); err != nil {
			return s, fmt.Errorf("the sender, after the last copy: %w", err)
		}
	}
	time.Sleep(settleTime)
	cpu, peak := sender.stop()
	s.SenderPeak, s.WirePerByte = peak, float64(t.lan.WireBytes())/float64(t.bytes)
	for i, r := range receivers {
		used, peak := r.stop()
		cpu, s.ReceiverPeak = cpu+used, max(s.ReceiverPeak, peak)
		if err := payload.Verify(t.path, t.copyPath(i+1)); err != nil {
			return s, fmt.Errorf("receiver %d: %w", i+1, err)
		}
	}
	s.CPUPerGB = cpu.Seconds() / (float64(t.bytes) / 1e9)
	return s, nil
}

func (t *trial) startReceivers(ctx context.Context) (receivers []*process, err error) {
	for i := 1; i <= t.Receivers; i++ {
		host := t.lan.Hosts[i]
		r, err := start(host, t.outDir(i), t.command(t.tool.receive, i))
		if err != nil {
			return receivers, err
		}
		receivers = append(receivers, r)
		for !host.Listens(t.tool.listens) {
			if r.exited() || ctx.Err() != nil {
				return receivers, fmt.Errorf("receiver %d does not listen: %s", i, r.output.lastLines())
			}
			time.Sleep(slowPoll * pollInterval)
		}
	}
	time.Sleep(settleTime)
	return receivers, nil
}

func (t *trial) awaitCopies(ctx context.Context, sender *process, receivers []*process) error {
	everyone := append(slices.Clone(receivers), sender)
	var sent int64
	lastTraffic := time.Now().Add(time.Duration(t.bytes) * time.Second / 200e6) // time to read and hash first
	for complete, poll := 0, 0; ; poll++ {
		for ; complete < len(receivers); complete++ {
			r := receivers[complete]
			exited := r.exited()
			if t.tool.complete(t, r, t.copyPath(complete+1)) {
				continue
			}
			if exited {
				return fmt.Errorf("receiver %d ended without the file: %s", complete+1, r.output.lastLines())
			}
			break
		}
		if complete == len(receivers) {
			return nil
		}
		if poll%slowPoll == slowPoll-1 {
			for _, p := range everyone {
				p.sampleMemory()
			}
			if now := t.lan.WireBytes(); now > sent+stallBytes {
				sent, lastTraffic = now, time.Now()
			}
		}
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case sender.exited() && !sender.succeeded() && sent == 0:
			return fmt.Errorf("the sender failed: %s", sender.output.lastLines())
		case time.Since(lastTraffic) > stallTime+time.Duration(t.files)*time.Millisecond:
			return errors.New("stalled")
		}
		time.Sleep(pollInterval)
	}
}
