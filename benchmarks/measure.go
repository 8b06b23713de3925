package benchmarks

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/internal/mcast"
)

// oneWayGrace lets receivers work off their queues after the last packet.
const oneWayGrace = 3 * time.Second

// A worker is a process that runs one job.
type worker struct {
	cmd    *exec.Cmd
	in     io.WriteCloser
	out    *json.Decoder
	stderr bytes.Buffer
}

// start returns once the worker is ready.
func (s Sweep) start(ctx context.Context, j job) (*worker, error) {
	w := &worker{cmd: exec.CommandContext(ctx, s.Worker[0], s.Worker[1:]...)}
	w.cmd.Stderr = &w.stderr
	in, inErr := w.cmd.StdinPipe()
	out, outErr := w.cmd.StdoutPipe()
	if err := cmp.Or(inErr, outErr); err != nil {
		return nil, err
	}
	if err := w.cmd.Start(); err != nil {
		return nil, err
	}
	w.in, w.out = in, json.NewDecoder(out)
	if err := json.NewEncoder(in).Encode(j); err != nil {
		return w, err
	}
	_, err := w.next()
	return w, err
}

func (w *worker) next() (m message, err error) {
	if w.cmd.ProcessState != nil {
		return m, errors.New("a worker ended early")
	}
	if w.out.Decode(&m) != nil {
		err := w.cmd.Wait()
		return m, errors.New(cmp.Or(strings.TrimSpace(w.stderr.String()), fmt.Sprint("a worker ended early: ", err)))
	}
	if m.Error != "" {
		return m, errors.New(m.Error)
	}
	return m, nil
}

// finish ends the job, and returns its totals and its CPU time.
func (w *worker) finish() (totals, time.Duration, error) {
	w.in.Close()
	m, err := w.next()
	if err != nil {
		return totals{}, 0, err
	}
	err = w.cmd.Wait()
	return m.Totals, w.cmd.ProcessState.UserTime() + w.cmd.ProcessState.SystemTime(), err
}

func (w *worker) kill() {
	if w != nil && w.cmd.ProcessState == nil {
		_ = w.cmd.Process.Kill() // it may have just ended
		_ = w.cmd.Wait()
	}
}

// timeLimit is generous: thrice the time on the air, or at 200 Mbit/s if there
// is no rate.
func (s Sweep) timeLimit(c Case) time.Duration {
	rate := float64(cmp.Or(c.Rate, 200e6)) * (1 - c.Loss)
	return 15*time.Second + time.Duration(3*float64(s.Size)*8*float64(c.Receivers)/rate*float64(time.Second))
}

func (s Sweep) measure(ctx context.Context, c Case, file string) Result {
	ctx, cancel := context.WithTimeout(ctx, s.timeLimit(c))
	defer cancel()
	result := Result{Case: c}
	if err := s.transfer(ctx, &result, file); err != nil {
		result.Failure, result.Goodput = err.Error(), 0
		if ctx.Err() != nil {
			result.Failure = fmt.Sprintf("not delivered in %v", s.timeLimit(c).Round(time.Second))
		}
	}
	return result
}

// privateGroup keeps sweeps that run at once apart.
func privateGroup() netip.AddrPort {
	addr := netip.AddrFrom4([4]byte{239, 193, byte(rand.Uint32()), byte(rand.Uint32())})
	return netip.AddrPortFrom(addr, mcast.DefaultGroup.Port()+1+uint16(rand.IntN(1000)))
}

func (s Sweep) transfer(ctx context.Context, r *Result, file string) error {
	out := filepath.Join(filepath.Dir(file), "out")
	defer os.RemoveAll(out)
	var workers []*worker // the sender, then the receivers
	defer func() {
		for _, w := range workers {
			w.kill()
		}
	}()
	j := job{Case: r.Case, Dest: privateGroup(), Path: file, Seed: s.Seed, OneWay: s.OneWay, NoOffload: s.NoOffload}
	for ; j.Receiver <= r.Receivers; j.Receiver++ {
		if j.Receiver > 0 {
			j.Path = filepath.Join(out, fmt.Sprint(j.Receiver))
		}
		w, err := s.start(ctx, j)
		if workers = append(workers, w); err != nil {
			return err
		}
	}

	began := time.Now()
	if err := json.NewEncoder(workers[0].in).Encode("go"); err != nil {
		return err
	}
	ended, failure := s.await(workers)
	r.Seconds = ended.Sub(began).Seconds()
	if err := cmp.Or(failure, s.collect(r, workers)); err != nil {
		return err
	}
	for i := range r.Receivers {
		if err := payload.Verify(file, filepath.Join(out, fmt.Sprint(i+1), filepath.Base(file))); err != nil {
			return fmt.Errorf("receiver %d: %w", i+1, err)
		}
	}
	r.Goodput = float64(s.Size) / 1e6 / r.Seconds
	return nil
}

// await returns when the last receiver had the file. After a failure, or once
// the sender is done and nothing more can come, it tells the workers to give up.
func (s Sweep) await(workers []*worker) (ended time.Time, failure error) {
	type outcome struct {
		worker int
		at     time.Time
		err    error
	}
	outcomes := make(chan outcome)
	for i, w := range workers {
		go func() {
			_, err := w.next()
			outcomes <- outcome{i, time.Now(), err}
		}()
	}
	giveUp := func() {
		for _, w := range workers {
			w.in.Close()
		}
	}
	for range workers {
		o := <-outcomes
		switch {
		case o.err != nil && failure == nil:
			if failure = o.err; o.worker > 0 {
				failure = fmt.Errorf("receiver %d: %w", o.worker, o.err)
			}
			giveUp()
		case o.worker == 0 && s.OneWay:
			defer time.AfterFunc(oneWayGrace, giveUp).Stop()
		}
		if o.worker > 0 && o.at.After(ended) {
			ended = o.at
		}
	}
	return ended, failure
}

// collect ends the workers, the sender last, and adds up what they did.
func (s Sweep) collect(r *Result, workers []*worker) error {
	var cpu time.Duration
	var seen, lost int64
	for _, w := range workers[1:] {
		t, used, err := w.finish()
		if err != nil {
			return err
		}
		cpu, seen, lost = cpu+used, seen+t.Packets, lost+t.Injected
		r.ReceiverPeak, r.KernelDrops, r.ReceiveMode = max(r.ReceiverPeak, t.Peak), r.KernelDrops+t.KernelDrops, t.Mode
	}
	t, used, err := workers[0].finish()
	if err != nil {
		return err
	}
	r.Scheme, r.SendMode, r.SenderPeak, r.RepairedBytes = t.Scheme, t.Mode, t.Peak, t.RepairedBytes
	r.PacketsPerSecond = float64(t.Packets) / r.Seconds
	r.WirePerByte = float64(t.WireBytes) / float64(s.Size)
	r.CPUPerGB = (cpu + used).Seconds() / (float64(s.Size) / 1e9)
	r.InjectedLoss = float64(lost) / float64(max(seen, 1))
	return nil
}
