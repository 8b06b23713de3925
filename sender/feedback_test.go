package sender

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver"
)

// room is a group on loopback, with a file to send to it.
type room struct {
	t       *testing.T
	group   netip.AddrPort
	path    string
	content []byte
}

func newRoom(t *testing.T, size int) *room {
	t.Parallel()
	r := &room{t, testenv.Group(t), filepath.Join(t.TempDir(), "a"), make([]byte, size)}
	rand.NewChaCha8([32]byte{}).Read(r.content)
	must(t, os.WriteFile(r.path, r.content, 0o600))
	return r
}

// listen starts a receiver. has reports whether it holds the file.
func (r *room) listen(cfg receiver.Config) (has func() bool) {
	cfg.Dir = cmp.Or(cfg.Dir, r.t.TempDir())
	rx, err := receiver.New(cfg)
	must(r.t, err)
	_, err = rx.Join(receiver.Session{Group: r.group})
	must(r.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- rx.Run(ctx) }()
	r.t.Cleanup(func() {
		if cancel(); errors.Join(<-done, rx.Close()) != nil {
			r.t.Error("a receiver failed")
		}
	})
	return func() bool {
		got, _ := os.ReadFile(filepath.Join(cfg.Dir, "a"))
		return bytes.Equal(got, r.content)
	}
}

func (r *room) sender(cfg Config) *Sender {
	cfg.Group = r.group
	s, err := New(cfg)
	must(r.t, err)
	r.t.Cleanup(func() { s.Close() })
	return s
}

func (r *room) transfer() Transfer { return Transfer{Paths: []string{r.path}} }

func TestWaitForNeedsNothingElse(t *testing.T) {
	r := newRoom(t, 8<<20)
	rng := rand.New(rand.NewPCG(1, 2))
	clean := r.listen(receiver.Config{Name: "clean"})
	lossy := r.listen(receiver.Config{Name: "lossy", Drop: func() bool { return rng.Float64() < 0.1 }})
	summary, err := r.sender(Config{WaitFor: 2, MaxRate: 200e6}).Send(t.Context(), r.transfer())
	if must(t, err); !clean() || !lossy() || len(summary.Receivers) != 2 {
		t.Fatalf("%+v", summary)
	}
	if loss := summary.Receivers[1].Loss; loss < 0.07 || loss > 0.13 || summary.Rate > 200e6 {
		t.Errorf("the loss is %g, and the rate %d", loss, summary.Rate)
	}
}

// once starts a receiver that ends with the transfer, however long its sender is silent.
func (r *room) once() <-chan error {
	rx, err := receiver.New(receiver.Config{Dir: r.t.TempDir(), Once: true, Silence: time.Hour})
	must(r.t, err)
	_, err = rx.Join(receiver.Session{Group: r.group})
	must(r.t, err)
	received := make(chan error, 1)
	go func() { received <- errors.Join(rx.Run(r.t.Context()), rx.Close()) }()
	return received
}

func TestAnInterruptedSenderSaysGoodbye(t *testing.T) {
	for name, size := range map[string]int{"with an FDT": 8 << 20, "before its first FDT": unhashedFrom} {
		t.Run(name, func(t *testing.T) {
			r := newRoom(t, size)
			received := r.once()
			ctx, cancel := context.WithCancel(t.Context())
			s := r.sender(Config{WaitFor: 1, MaxRate: 2e6, OnEvent: func(flute.Event) { cancel() }})
			if _, err := s.Send(ctx, r.transfer()); !errors.Is(err, context.Canceled) {
				t.Errorf("the sender: %v", err)
			}
			if err := <-received; err == nil || !strings.Contains(err.Error(), "0 of the sender's 1 files") {
				t.Errorf("the receiver: %v", err)
			}
		})
	}
}

func TestAFileThatFailsLateDoesNotHoldUpItsTree(t *testing.T) {
	r := newRoom(t, 200<<10)
	tree := filepath.Dir(r.path)
	last := filepath.Join(tree, "z")
	must(t, os.WriteFile(last, r.content, 0o600))
	r.listen(receiver.Config{})
	s := r.sender(Config{WaitFor: 1, MaxRate: 8e6, OnEvent: func(flute.Event) { _ = os.Remove(last) }})
	summary, err := s.Send(t.Context(), Transfer{Paths: []string{tree}, Archive: true, Patience: -1})
	if err == nil || summary.Failed != 1 || summary.Receivers[0].Files != 2 {
		t.Errorf("%+v, %v", summary, err)
	}
}

func TestWaitForAll(t *testing.T) {
	t.Run("fails if nobody answers", func(t *testing.T) {
		r := newRoom(t, 1000)
		r.listen(receiver.Config{NoRepair: true})
		if summary, err := r.sender(Config{WaitFor: WaitForAll}).Send(t.Context(), r.transfer()); !errors.Is(err, errNobody) || summary.PayloadBytes > 0 {
			t.Errorf("%+v, %v", summary, err)
		}
	})
	t.Run("waits for each that answers", func(t *testing.T) {
		r := newRoom(t, 1000)
		has := r.listen(receiver.Config{Name: "big"})
		r.listen(receiver.Config{Name: "tiny", MaxFileSize: 10})
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var told Trouble
		s := r.sender(Config{WaitFor: WaitForAll, OnTrouble: func(trouble Trouble) { told = trouble }})
		go func() {
			for n := s.tally.Counts(); (n.Complete == 0 || n.Failing == 0 || n.Files == 0 || n.Enrolled < 2) && ctx.Err() == nil; n = s.tally.Counts() {
				time.Sleep(time.Millisecond)
			}
			cancel()
		}()
		summary, err := s.Send(ctx, r.transfer())
		if err == nil || !strings.Contains(err.Error(), "only 1 of 2") || !has() || !strings.Contains(summary.Receivers[1].String(), "over the limit") {
			t.Errorf("%+v, %v", summary.Receivers, err)
		}
		if told.Name != "tiny" || told.Location != "file:///a" || !strings.HasPrefix(told.Reason, "refused") {
			t.Errorf("told %+v", told)
		}
	})
}

func TestAnyNAreEnough(t *testing.T) {
	r := newRoom(t, 100<<10)
	has := r.listen(receiver.Config{})
	r.listen(receiver.Config{MaxFileSize: 10})
	what := r.transfer()
	what.Rounds = flute.Forever
	if _, err := r.sender(Config{WaitFor: 1}).Send(t.Context(), what); err != nil || !has() {
		t.Error(err)
	}
}

func TestACarouselEndsIfNobodyCanTakeItsFiles(t *testing.T) {
	r := newRoom(t, 1000)
	r.listen(receiver.Config{MaxFileSize: 10})
	what := r.transfer()
	what.Rounds, what.Interval, what.Patience = flute.Forever, 10*time.Millisecond, 200*time.Millisecond
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if _, err := r.sender(Config{WaitFor: 1}).Send(ctx, what); ctx.Err() != nil || err == nil || !strings.Contains(err.Error(), "1 said why not") {
		t.Errorf("%v, and the test's patience: %v", err, ctx.Err())
	}
}

func TestReceiversThatShareAnIDAreNamedAndNotCounted(t *testing.T) {
	r := newRoom(t, 1000)
	for range 2 { // copies of a folder that has no record of its place
		dir := t.TempDir()
		must(t, os.Mkdir(filepath.Join(dir, ".flutecast"), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, ".flutecast", "state.json"), []byte(`{"format": 1, "id": "same"}`), 0o600))
		r.listen(receiver.Config{Dir: dir})
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var told Trouble
	s := r.sender(Config{WaitFor: 2, OnTrouble: func(trouble Trouble) { told = trouble }})
	go func() {
		for n := s.tally.Counts(); (n.Failing == 0 || n.Confirmations == 0) && ctx.Err() == nil; n = s.tally.Counts() {
			time.Sleep(time.Millisecond)
		}
		cancel()
	}()
	if _, err := s.Send(ctx, r.transfer()); s.tally.Counts().Complete != 0 || told.ID != "same" || !strings.Contains(told.Reason, "more than one receiver") {
		t.Errorf("%v, with %+v, and told %+v", err, s.tally.Counts(), told)
	}
}

func TestFeedbackWithoutTheKeyIsNamedAndNotCounted(t *testing.T) {
	r := newRoom(t, 1000)
	key, err := trust.NewGroupKey()
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var told Trouble
	s := r.sender(Config{WaitFor: 1, Key: key.Secret(), OnTrouble: func(trouble Trouble) { told = trouble; cancel() }})
	r.listen(receiver.Config{Name: "keyless"})
	if summary, err := s.Send(ctx, r.transfer()); err == nil || len(summary.Receivers) > 0 || told.Name != "keyless" || !strings.Contains(told.Reason, "group key") {
		t.Errorf("%+v, %v; told %+v", summary.Receivers, err, told)
	}

	has := r.listen(receiver.Config{Key: key.Secret()})
	s = r.sender(Config{WaitFor: WaitForAll, Key: key.Secret()})
	if _, err := s.Send(t.Context(), r.transfer()); err != nil || !has() {
		t.Error(err)
	}
}

// A receiver that answers the roll has confirmed nothing yet.
func TestAnAnswerToTheRollIsNoConfirmation(t *testing.T) {
	r := newRoom(t, 1000)
	l, err := mcast.Listen(mcast.ListenerConfig{})
	must(t, err)
	must(t, l.Join(r.group, netip.Addr{}))
	var answering sync.WaitGroup
	defer answering.Wait()
	defer l.Close()
	probed := false
	answering.Go(func() {
		_ = l.Consume(context.Background(), func(items []mcast.Datagrams) { // until it is closed
			for _, item := range items {
				for d := range item.All() {
					var p feedback.Probe
					if p.Parse(d) != nil {
						continue
					}
					if conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(item.Source.Addr(), p.Port))); err == nil {
						_, _ = conn.Write((&feedback.Report{Run: p.Run, Seq: p.Seq, Tag: 1, ID: "idle"}).Append(nil))
						probed = conn.Close() == nil
					}
				}
			}
		})
	})
	what := r.transfer()
	what.Patience = time.Millisecond
	summary, err := r.sender(Config{WaitFor: WaitForAll}).Send(t.Context(), what)
	if l.Close(); err == nil || len(summary.Receivers) != 1 || summary.Receivers[0].Files != 0 {
		t.Errorf("%+v, %v", summary.Receivers, err)
	}
	if answering.Wait(); !probed {
		t.Error("no probe came")
	}
}
