package main

import (
	"context"
	"crypto/md5" //nolint:gosec // the digest that ingest computes
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/flute"
	"example.com/flutecast/xmb"
)

const (
	unlimited  = "link-rate: max, session-rate: max"
	pathTrials = 5
)

// push watches the server's memory while it takes in and sends one large file.
func (b *bench) push(ctx context.Context) error {
	s, err := b.serve(ctx, unlimited)
	if err != nil {
		return err
	}
	defer s.kill()
	session, err := s.session(ctx, xmb.Session{Start: time.Now().Unix()})
	if err != nil {
		return err
	}
	if err := s.Push(ctx, session.Files.PushURL, upload("large", b.seed, int64(b.pushSize))); err != nil {
		return err
	}
	note("peak after the push: %d MiB resident", usage.PeakResident(s.process.Process.Pid)>>20)
	if err := s.awaitSent(ctx, new(string), 1); err != nil {
		return err
	}
	peak := usage.PeakResident(s.process.Process.Pid) >> 20
	b.judge(peak > 0 && peak < 256, "%v pushed and sent: peak %d MiB resident; target under 256", &b.pushSize, peak)
	return nil
}

// path compares each stage of the service with its parts, in turn, and takes medians.
func (b *bench) path(ctx context.Context) error {
	source, duplicate := filepath.Join(b.dir, "source"), filepath.Join(b.dir, "copy")
	if err := payload.Write(source, int64(b.pathSize), b.seed); err != nil {
		return err
	}
	s, err := b.serve(ctx, unlimited)
	if err != nil {
		return err
	}
	defer s.kill()
	rates, cursor := map[string][]float64{}, ""
	for range pathTrials {
		session, err := s.session(ctx, xmb.Session{})
		if err != nil {
			return err
		}
		for _, stage := range []struct {
			name string
			run  timed
		}{
			{"md5", reading(source, func(f *os.File) error { return drain(md5.New(), f) })}, //nolint:gosec // as above
			{"disk", reading(source, func(f *os.File) error { return writeDurably(duplicate, f) })},
			{"push", reading(source, func(f *os.File) error {
				return s.Push(ctx, session.Files.PushURL, xmb.Upload{Name: "file", Body: f, Size: int64(b.pathSize)})
			})},
			{"bmsc", onAir(session, func() error { return errors.Join(s.activate(ctx, session), s.awaitSent(ctx, &cursor, 1)) })},
			{"send", onAir(session, func() error { return b.send(ctx, source, session.Delivery.Group) })},
		} {
			elapsed, err := stage.run()
			if err != nil {
				return fmt.Errorf("%s: %w", stage.name, err)
			}
			rates[stage.name] = append(rates[stage.name], float64(b.pathSize)/1e6/elapsed.Seconds())
		}
		if err := errors.Join(os.Remove(duplicate), s.DeleteSession(ctx, s.service, session.ID)); err != nil {
			return err
		}
	}
	median := func(name string) float64 { return slices.Sorted(slices.Values(rates[name]))[pathTrials/2] }
	ratio := median("push") / min(median("md5"), median("disk"))
	b.judge(ratio >= 0.8, "push %.0f MB/s, MD5 %.0f, disk %.0f: %.0f%% of the slower; target 80%%", median("push"), median("md5"), median("disk"), 100*ratio)
	ratio = median("bmsc") / median("send")
	b.judge(ratio >= 0.9, "a staged file leaves at %.0f MB/s, and from send at %.0f: %.0f%%; target 90%%", median("bmsc"), median("send"), 100*ratio)
	return nil
}

type timed func() (time.Duration, error)

func reading(path string, use func(*os.File) error) timed {
	return func() (time.Duration, error) {
		f, err := os.Open(path)
		if err != nil {
			return 0, err
		}
		defer f.Close()
		start := time.Now()
		err = use(f)
		return time.Since(start), err
	}
}

// onAir times a sender from its first data packet to its last, which leaves out
// the time that send takes to start and to hash the file.
func onAir(session xmb.Session, send func() error) timed {
	return func() (time.Duration, error) {
		var first, last time.Time
		stop, err := watch([]xmb.Session{session}, func(_ *flute.Packet, at time.Time) {
			if last = at; first.IsZero() {
				first = at
			}
		})
		if err != nil {
			return 0, err
		}
		err = send()
		time.Sleep(50 * time.Millisecond) // for the listener to drain
		if stop(); err == nil && !last.After(first) {
			err = errors.New("no packets were heard")
		}
		return last.Sub(first), err
	}
}

// drain hides the two ends' shortcuts, so that the bytes really pass through memory.
func drain(to io.Writer, from io.Reader) error {
	_, err := io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, 256<<10))
	return err
}

func writeDurably(path string, from io.Reader) error {
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(drain(out, from), out.Sync(), out.Close())
}

func (b *bench) send(ctx context.Context, path, group string) error {
	output, err := exec.CommandContext(ctx, b.binary, "send", path, "--iface", "127.0.0.1", "--group", group, "--rate", "max", "--expect-loss", "5%").CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}
