package sender

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver"
)

// tap is a receiver's output. Its first write closes reached, and waits for gate if there is one.
type tap struct {
	got           bytes.Buffer
	once          sync.Once
	reached, gate chan struct{}
}

func (p *tap) Write(b []byte) (int, error) {
	if p.once.Do(func() { close(p.reached) }); p.gate != nil {
		<-p.gate
	}
	return p.got.Write(b)
}

// tap starts a receiver that writes to a pipe. wait returns how it ended.
func (s *site) tap(cfg receiver.Config, gate chan struct{}) (p *tap, wait func() error) {
	p = &tap{reached: make(chan struct{}), gate: gate}
	cfg.Output, cfg.Once = p, true
	return p, s.receive(cfg)
}

func piped(r io.Reader) Transfer { return Transfer{Paths: []string{"-"}, Stdin: r, Stream: true} }

func (s *site) sendSoon(ctx context.Context, cfg Config, what Transfer) <-chan error {
	tx, sent := s.sender(cfg), make(chan error, 1)
	go func() {
		_, err := tx.Send(ctx, what)
		sent <- err
	}()
	return sent
}

func failsWith(t *testing.T, who string, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("%s: want %q, got %v", who, words, err)
	}
}

// image has data, and zeros in the middle and at the end.
func image(size int) []byte {
	return slices.Concat(noise(1, size/2), make([]byte, 1<<20), noise(2, size/2), make([]byte, 70_000))
}

type counted struct {
	io.Reader
	n atomic.Int64
}

func (c *counted) Read(b []byte) (int, error) {
	n, err := c.Reader.Read(b)
	c.n.Add(int64(n))
	return n, err
}

func TestStreamWaitsForAStalledReader(t *testing.T) {
	s, content := newSite(t), image(44<<20)
	rng, gate, dir := rand.New(rand.NewPCG(1, 2)), make(chan struct{}), t.TempDir()
	lossy, waitLossy := s.tap(receiver.Config{Drop: func() bool { return rng.Float64() < 0.02 }}, nil)
	stalled, waitStalled := s.tap(receiver.Config{}, gate)
	waitFolder := s.receive(receiver.Config{Dir: dir, Once: true})
	source := &counted{Reader: bytes.NewReader(content)}
	sent := s.sendSoon(t.Context(), Config{WaitFor: 3, MinRate: 100e6}, piped(source))
	for <-stalled.reached; source.n.Load() < stream.WindowBytes && len(sent) == 0; {
		time.Sleep(10 * time.Millisecond)
	}
	time.Sleep(2 * stream.ReportEvery) // in which it must not run on
	if n := source.n.Load(); n > stream.WindowBytes+10<<20 {
		t.Errorf("%d bytes were read while a receiver wrote none", n)
	}
	close(gate)
	must(t, errors.Join(<-sent, waitLossy(), waitStalled(), waitFolder()))
	landed, err := os.ReadFile(filepath.Join(dir, "stdin"))
	if must(t, err); !bytes.Equal(lossy.got.Bytes(), content) || !bytes.Equal(stalled.got.Bytes(), content) || !bytes.Equal(landed, content) {
		t.Error("a receiver has other bytes")
	}
}

func TestStreamGivesUpOnAReaderThatStaysStalled(t *testing.T) {
	s, gate := newSite(t), make(chan struct{})
	defer close(gate)
	p, wait := s.tap(receiver.Config{}, gate)
	what := piped(strings.NewReader("text"))
	what.Patience = 3 * time.Second
	sent := s.sendSoon(t.Context(), Config{WaitFor: 1}, what)
	<-p.reached
	failsWith(t, "sender", <-sent, "stalled")
	failsWith(t, "receiver", wait(), "stalled")
}

func TestStreamThatBreaksOff(t *testing.T) {
	for name, cfg := range map[string]Config{"two-way": {WaitFor: 2}, "one-way": {}} {
		t.Run(name, func(t *testing.T) {
			s, dir := newSite(t), t.TempDir()
			_, wait := s.tap(receiver.Config{}, nil)
			waitFolder := s.receive(receiver.Config{Dir: dir, Once: true})
			source := io.MultiReader(bytes.NewReader(noise(1, 4<<20+1)), iotest.ErrReader(errors.New("bad sector")))
			failsWith(t, "sender", <-s.sendSoon(t.Context(), cfg, piped(source)), "bad sector")
			failsWith(t, "receiver", wait(), "bad sector")
			failsWith(t, "folder", waitFolder(), "bad sector")
			if left, _ := filepath.Glob(filepath.Join(dir, ".flutecast", "work", "*")); len(left) > 0 {
				t.Errorf("left behind: %v", left)
			}
			if _, err := os.Stat(filepath.Join(dir, "stdin")); err == nil {
				t.Error("a part was published")
			}
		})
	}
}

func TestStreamThatIsJoinedLateAndInterrupted(t *testing.T) {
	s := newSite(t)
	_, waitEarly := s.tap(receiver.Config{}, nil)
	r, w := io.Pipe()
	defer w.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	troubles := make(chan Trouble, 8)
	sent := s.sendSoon(ctx, Config{WaitFor: 1, OnTrouble: func(t Trouble) { troubles <- t }}, piped(r))
	_, err := w.Write(noise(1, stream.WindowBytes+12<<20)) // returns only once the start has been let go
	must(t, err)
	_, waitLate := s.tap(receiver.Config{Name: "late"}, nil)
	failsWith(t, "late receiver", waitLate(), "joined too late")
	for trouble := range troubles {
		if trouble.Name == "late" && strings.Contains(trouble.Reason, "joined too late") {
			break
		}
	}
	interrupt()
	failsWith(t, "sender", <-sent, "interrupted")
	failsWith(t, "early receiver", waitEarly(), "interrupted")
}

func TestStreamWithKeys(t *testing.T) {
	s, content, keys, others := newSite(t), image(1<<20), t.TempDir(), t.TempDir()
	must(t, errors.Join(trust.Generate(keys), trust.Generate(others)))
	key, pub := filepath.Join(keys, trust.GroupKeyFile), filepath.Join(keys, trust.SignPubFile)
	good, waitGood := s.tap(receiver.Config{Key: key, Trust: pub}, nil)
	wary, waitWary := s.tap(receiver.Config{Key: key, Trust: filepath.Join(others, trust.SignPubFile)}, nil)
	cfg := Config{WaitFor: 2, Gzip: true, Key: key, SigningKey: filepath.Join(keys, trust.SignKeyFile)}
	failsWith(t, "sender", <-s.sendSoon(t.Context(), cfg, piped(bytes.NewReader(content))), "only 1 of 2")
	failsWith(t, "receiver that trusts another key", waitWary(), "signature")
	if must(t, waitGood()); !bytes.Equal(good.got.Bytes(), content) || wary.got.Len() > 0 {
		t.Errorf("they wrote %d and %d bytes", good.got.Len(), wary.got.Len())
	}
}

func TestOrdinaryFilesToAPipe(t *testing.T) {
	t.Run("one is written", func(t *testing.T) {
		s := newSite(t)
		s.write("a", image(2<<20))
		p, wait := s.tap(receiver.Config{}, nil)
		must(t, errors.Join(<-s.sendSoon(t.Context(), Config{WaitFor: 1}, Transfer{Paths: []string{s.source}}), wait()))
		if !bytes.Equal(p.got.Bytes(), s.files["a"]) {
			t.Error("it has other bytes")
		}
	})
	t.Run("one is not confirmed before it is written", func(t *testing.T) {
		s, gate := newSite(t), make(chan struct{})
		s.write("a", []byte("text"))
		_, wait := s.tap(receiver.Config{}, gate)
		failsWith(t, "sender", <-s.sendSoon(t.Context(), Config{WaitFor: 1}, Transfer{Paths: []string{s.source}, Patience: time.Second}), "only 0 of 1")
		close(gate)
		must(t, wait())
	})
	t.Run("two are refused", func(t *testing.T) {
		s := newSite(t)
		s.write("a", []byte("1"))
		s.write("b", []byte("2"))
		p, wait := s.tap(receiver.Config{}, nil)
		must(t, <-s.sendSoon(t.Context(), Config{}, Transfer{Paths: []string{s.source}}))
		if failsWith(t, "receiver", wait(), "has 2 files"); p.got.Len() > 0 {
			t.Error("something was written")
		}
	})
}
