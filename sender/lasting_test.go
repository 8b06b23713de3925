package sender_test

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/receiver"
	"example.com/flutecast/sender"
)

// crawl is a rate at which a large file would outlast a test.
const crawl, large = 200_000, 4 << 20

// A lasting is a Sender for Add and Run, and a receiver that loses a twentieth of its packets.
type lasting struct {
	*sender.Sender
	t       *testing.T
	ctx     context.Context
	out     string
	content map[string][]byte
	events  chan flute.Event
	results chan receiver.Result
}

func newLasting(t *testing.T, rate int64) *lasting {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	l := &lasting{
		t: t, ctx: ctx, out: t.TempDir(), content: map[string][]byte{},
		events: make(chan flute.Event, 1000), results: make(chan receiver.Result, 1000),
	}
	group, rng := testenv.Group(t), rand.New(rand.NewPCG(1, 2))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	l.check(err)
	l.Sender, err = sender.New(sender.Config{Group: group, Rate: rate, Listener: listener, OnEvent: func(e flute.Event) { l.events <- e }})
	l.check(err)
	t.Cleanup(func() { l.Close() })

	r, err := receiver.New(receiver.Config{Dir: l.out, Drop: func() bool { return rng.IntN(20) == 0 }, OnFile: func(f receiver.Result) { l.results <- f }})
	l.check(err)
	t.Cleanup(func() { r.Close() })
	_, err = r.Join(receiver.Session{Group: group})
	l.check(err)
	l.start(r.Run)
	return l
}

func (l *lasting) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

// start runs a function until stop is called or the test ends.
func (l *lasting) start(run func(context.Context) error) (stop func() error) {
	ctx, cancel := context.WithCancel(l.ctx)
	done := make(chan struct{})
	var err error
	go func() {
		defer close(done)
		err = run(ctx)
	}()
	stop = func() error {
		cancel()
		<-done
		return err
	}
	l.t.Cleanup(func() { _ = stop() })
	return stop
}

// describe makes a file, with other bytes each time.
func (l *lasting) describe(name string, size, priority int) sender.File {
	l.t.Helper()
	path, content := filepath.Join(l.t.TempDir(), name), make([]byte, size)
	var seed [32]byte
	copy(seed[copy(seed[:], name):], l.content[name])
	rand.NewChaCha8(seed).Read(content)
	l.content[name] = content
	l.check(os.WriteFile(path, content, 0o600))
	f, err := l.Describe(l.ctx, path, flute.FileLocation(name))
	l.check(err)
	f.Priority = priority
	return f
}

func (l *lasting) add(files ...sender.File) {
	l.t.Helper()
	_, err := l.Add(files...)
	l.check(err)
}

// next returns the name of the file of the next event of a kind.
func (l *lasting) next(kind flute.EventKind) string {
	l.t.Helper()
	for {
		select {
		case e := <-l.events:
			if e.Kind == kind {
				return strings.TrimPrefix(e.Location, "file:///")
			}
		case <-l.ctx.Done():
			l.t.Fatalf("no event of kind %d", kind)
		}
	}
}

// expect requires that the next file to be delivered is the latest of this name.
func (l *lasting) expect(name string) {
	l.t.Helper()
	for {
		select {
		case f := <-l.results:
			if !f.Status.Delivered() {
				continue
			}
			if got, err := os.ReadFile(filepath.Join(l.out, name)); f.Location != flute.FileLocation(name) || !bytes.Equal(got, l.content[name]) {
				l.t.Fatalf("%s was delivered, and not the latest %s (%v)", f.Location, name, err)
			}
			return
		case <-l.ctx.Done():
			l.t.Fatalf("%s never came", name)
		}
	}
}

// expectTally waits until the receiver has confirmed so many files, and no other is waited for.
func (l *lasting) expectTally(files int) {
	l.t.Helper()
	for {
		all := l.Receivers()
		if len(all) == 1 && all[0].Files == files && all[0].Of == files {
			return
		}
		if l.ctx.Err() != nil {
			l.t.Fatalf("want %d of %[1]d files confirmed, got %v", files, all)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func TestAnUrgentFileOvertakesAndSetRateSpeedsTheRest(t *testing.T) {
	t.Parallel()
	l := newLasting(t, crawl)
	l.start(l.Run)
	l.add(l.describe("video", large, 0))
	l.next(flute.Started)
	l.add(l.describe("alert", 3000, 1))
	if first := l.next(flute.Sent); first != "alert" {
		t.Fatalf("%s was sent first", first)
	}
	l.expect("alert")
	l.SetRate(200e6)
	l.expect("video")
	l.expectTally(2)
	if rate := l.Stats().Rate; rate != 200e6 {
		t.Errorf("the rate in force is %d", rate)
	}
}

func TestARemovedFileIsNeitherSentNorWaitedFor(t *testing.T) {
	t.Parallel()
	l := newLasting(t, crawl)
	l.add(l.describe("under way", large, 2), l.describe("queued", 1000, 1), l.describe("kept", 50_000, 0))
	l.start(l.Run)
	l.next(flute.Started)
	l.Remove(flute.FileLocation("queued"))
	l.Remove(flute.FileLocation("under way"))
	l.Remove(flute.FileLocation("never added"))
	l.SetRate(sender.DefaultRate)
	if first := l.next(flute.Sent); first != "kept" {
		t.Fatalf("%s was sent", first)
	}
	l.expect("kept")
	l.expectTally(1)
	if sent := l.Stats().PayloadBytes; sent > large/2 {
		t.Errorf("%d bytes were sent", sent)
	}
}

func TestANewVersionMustBeConfirmedAnew(t *testing.T) {
	t.Parallel()
	l := newLasting(t, 0)
	stop := l.start(l.Run)
	l.add(l.describe("plan", 100_000, 0))
	l.expect("plan")
	l.expectTally(1)
	if err := stop(); !errors.Is(err, context.Canceled) {
		t.Errorf("Run ended with %v", err)
	}

	l.add(l.describe("plan", 100_000, 0))
	if all := l.Receivers(); len(all) != 1 || all[0].Files != 0 || all[0].Of != 1 {
		t.Errorf("before the new version has left: %v", all)
	}
	l.start(l.Run)
	l.expect("plan")
	l.expectTally(1)
}

func TestMisuseIsRefused(t *testing.T) {
	t.Parallel()
	l := newLasting(t, crawl)
	refused := func(want string, err error) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	file := l.describe("video", large, 0)
	_, err := l.Add(sender.File{Location: file.Location, Path: file.Path, Size: file.Size})
	refused("Describe", err)
	l.add(file)
	stop := l.start(l.Run)
	l.next(flute.Started)
	refused("already running", l.Run(l.ctx))
	_, err = l.Send(l.ctx, sender.Transfer{Paths: []string{file.Path}})
	refused("new Sender", err)
	refused("canceled", stop())

	l.check(l.Close())
	_, err = l.Add(file)
	refused("closed", err)
	refused("closed", l.Run(l.ctx))
}
