package sender

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver"
)

// site is a folder that is sent again and again, on loopback.
type site struct {
	t      *testing.T
	group  netip.AddrPort
	source string
	files  map[string][]byte
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return &site{t, testenv.Group(t), t.TempDir(), map[string][]byte{}}
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func (s *site) write(name string, content []byte) {
	s.files[name] = content
	must(s.t, os.WriteFile(filepath.Join(s.source, name), content, 0o600))
}

// receive starts a receiver, and returns the function that stops it.
func (s *site) receive(cfg receiver.Config) (stop func() error) {
	rx, err := receiver.New(cfg)
	must(s.t, err)
	_, err = rx.Join(receiver.Session{Group: s.group})
	must(s.t, err)
	ctx, cancel := context.WithCancel(s.t.Context())
	done := make(chan error, 1)
	go func() { done <- rx.Run(ctx) }()
	stop = sync.OnceValue(func() error {
		if !cfg.Once {
			cancel()
		}
		defer cancel()
		return errors.Join(<-done, rx.Close())
	})
	s.t.Cleanup(func() { _ = stop() })
	return stop
}

func (s *site) sender(cfg Config) *Sender {
	cfg.Group, cfg.MaxRate = s.group, 800e6
	tx, err := New(cfg)
	must(s.t, err)
	s.t.Cleanup(func() { tx.Close() })
	return tx
}

func (s *site) transfer() Transfer { return Transfer{Paths: []string{s.source + "/."}} }

// deliver sends the folder to receivers that end by themselves, and checks what each has.
func (s *site) deliver(cfg Config, receivers ...receiver.Config) Summary {
	s.t.Helper()
	var stops []func() error
	for _, r := range receivers {
		r.Once = true
		stops = append(stops, s.receive(r))
	}
	cfg.WaitFor = len(receivers)
	summary, err := s.sender(cfg).Send(s.t.Context(), s.transfer())
	must(s.t, err)
	for i, r := range receivers {
		must(s.t, stops[i]())
		s.check(r.Dir)
	}
	return summary
}

func (s *site) check(dir string) {
	s.t.Helper()
	for name, want := range s.files {
		if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || !bytes.Equal(got, want) {
			s.t.Fatalf("%s differs in %s: %v", name, dir, err)
		}
	}
}

func (s *site) costs(summary Summary, least, most int64) {
	s.t.Helper()
	if cost := summary.PayloadBytes + summary.UnicastBytes; cost < least || cost > most {
		s.t.Errorf("it took %d bytes, not %d to %d: %+v", cost, least, most, summary.Stats)
	}
}

func lossy(seed uint64) func() bool {
	rng := rand.New(rand.NewPCG(seed, 0))
	return func() bool { return rng.Float64() < 0.05 }
}

func TestOnlyFilesThatSomebodyLacksAreSent(t *testing.T) {
	for _, secret := range []bool{false, true} {
		t.Run(fmt.Sprint("with keys: ", secret), func(t *testing.T) {
			s := newSite(t)
			var cfg Config
			a, b := receiver.Config{Dir: t.TempDir()}, receiver.Config{Dir: t.TempDir()}
			if secret {
				cfg.CacheDir = t.TempDir()
				cfg.Key, cfg.SigningKey, a.Trust = newKeys(t)
				a.Key, b.Key = cfg.Key, cfg.Key
			}
			for i := range 40 {
				s.write(fmt.Sprint(i), noise(byte(i), 10_000))
			}
			s.write("empty", nil)
			s.write("large", noise(99, 2<<20))
			s.deliver(cfg, a, b)
			if again := s.deliver(cfg, a, b); again.Skipped != 42 || again.Sent != 42 || again.PayloadBytes+again.UnicastBytes > 0 {
				t.Errorf("%+v", again)
			}
			s.write("1", noise(100, 10_000))
			must(t, os.Remove(filepath.Join(a.Dir, "2")))
			must(t, os.Remove(filepath.Join(b.Dir, "3")))
			if third := s.deliver(cfg, a, b); third.Skipped != 39 {
				t.Errorf("%+v", third)
			}
		})
	}
}

func TestEverythingIsSentUnlessAllHaveAnswered(t *testing.T) {
	s := newSite(t)
	s.write("small", noise(1, 10_000))
	s.write("zeros", make([]byte, 2<<20))
	a := receiver.Config{Dir: t.TempDir()}
	s.deliver(Config{}, a)
	s.receive(a)
	what := s.transfer()
	what.Patience = 1
	summary, err := s.sender(Config{WaitFor: 2}).Send(t.Context(), what)
	if err == nil || summary.Skipped > 0 || summary.PayloadBytes < 2<<20+10_000 {
		t.Errorf("%+v, %v", summary, err)
	}
}

func TestOtherReceiversCanListenIn(t *testing.T) {
	for _, code := range []fec.Code{fec.CodeNone, fec.CodeRS129} {
		t.Run(code.String(), func(t *testing.T) {
			s := newSite(t)
			s.write("held", noise(1, 10_000))
			cfg, a := Config{FEC: fec.Policy{Code: code}}, receiver.Config{Dir: t.TempDir()}
			s.deliver(cfg, a)
			s.write("zeros", make([]byte, 2<<20))
			if summary := s.deliver(cfg, a); summary.Skipped > 0 || summary.PayloadBytes < 2<<20+10_000 {
				t.Errorf("one that cannot answer the roll would lack something: %+v", summary)
			}
		})
	}
}

func TestNoCodeBlocksAreShortOnlyWhereOthersCanRepair(t *testing.T) {
	s := newSite(t)
	s.write("f", noise(1, 1<<20))
	for want, cfg := range map[int]Config{1: {WaitFor: 1}, 3: {RepairURL: "http://127.0.0.1/repair"}} {
		cfg.FEC = fec.Policy{Code: fec.CodeNone, SymbolLength: 1400}
		tx := s.sender(cfg)
		f, err := tx.Describe(t.Context(), filepath.Join(s.source, "f"), "file:///f")
		must(t, err)
		added, err := tx.Add(f)
		must(t, err)
		if got := added[0].OTI.Partition().Blocks(); got != want {
			t.Errorf("with WaitFor %d, the file has %d blocks, not %d", cfg.WaitFor, got, want)
		}
	}
}

func TestATreeAddedFileByFileArrivesUnderRS129(t *testing.T) {
	const loss, files = 0.05, 300
	s := newSite(t)
	s.write("f", []byte{1})
	tx := s.sender(Config{FEC: fec.Policy{Code: fec.CodeRS129, ExpectLoss: loss}})
	f, err := tx.Describe(t.Context(), filepath.Join(s.source, "f"), "file:///f")
	must(t, err)
	_, err = tx.Add(f)
	must(t, err)
	tx.Finish()
	must(t, tx.Run(t.Context()))
	symbols := 1 + float64(tx.Stats().RepairBytes)/float64(tx.Stats().PayloadBytes)
	if missed := files * math.Pow(loss, symbols); missed > 0.001 {
		t.Errorf("with %g symbols each, one of %d such files is missed with a probability of %g", symbols, files, missed)
	}
}

func TestOnlyDifferencesAreSent(t *testing.T) {
	s := newSite(t)
	var cfg Config
	a, b := receiver.Config{Dir: t.TempDir()}, receiver.Config{Dir: t.TempDir()}
	_, cfg.SigningKey, a.Trust = newKeys(t)
	first := noise(1, unhashedFrom)
	second := slices.Insert(slices.Clone(first), 1_000_001, noise(2, 70_000)...)
	third := slices.Delete(slices.Clone(second), 5_000_000, 5_000_333)
	copy(third[9_000_000:], noise(3, 200_000))
	s.write("image", first)
	s.deliver(cfg, a)
	s.write("image", second)
	s.deliver(cfg, b)
	s.write("image", third)
	b.Drop = lossy(1)
	s.costs(s.deliver(cfg, a, b), 270_000, 1<<20)
}

func TestAWrongOlderCopyCostsOnlyTime(t *testing.T) {
	s := newSite(t)
	a := receiver.Config{Dir: t.TempDir()}
	s.write("f", noise(1, 2<<20))
	s.deliver(Config{}, a)
	s.write("f", append(noise(1, 2<<20), noise(2, 100_000)...))
	spoil := func(e flute.Event) { // after the receiver has taken the older copy into its work
		work, _ := filepath.Glob(filepath.Join(a.Dir, ".flutecast/work/*.data"))
		for _, name := range work {
			if e.Kind == flute.Started {
				must(t, os.WriteFile(name, make([]byte, 3<<20), 0o600))
			}
		}
	}
	if summary := s.deliver(Config{OnEvent: spoil, Rate: 8e6}, a); summary.UnicastBytes < 2<<20 {
		t.Errorf("the file was not fetched again: %+v", summary)
	}
}

func TestAForeignFileIsNotUsedAsAnOlderCopy(t *testing.T) {
	s := newSite(t)
	a := receiver.Config{Dir: t.TempDir(), Overwrite: true}
	must(t, os.WriteFile(filepath.Join(a.Dir, "f"), noise(1, 2<<20), 0o600))
	s.write("f", append(noise(1, 2<<20), 1))
	s.costs(s.deliver(Config{}, a), 2<<20, 5<<20)
}

func TestZerosAreNotSent(t *testing.T) {
	for _, size := range []int{8 << 20, 2 * unhashedFrom} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			s := newSite(t)
			image := make([]byte, size)
			for i, at := range []int{5000, 1_234_567, size / 2} {
				copy(image[at:], noise(byte(i), 100_000))
			}
			s.write("image", image)
			a, b := receiver.Config{Dir: t.TempDir()}, receiver.Config{Dir: t.TempDir(), Drop: lossy(2)}
			s.costs(s.deliver(Config{}, a, b), 300_000, 700_000)
			for _, dir := range []string{a.Dir, b.Dir} {
				if used, known := testenv.Allocated(t, filepath.Join(dir, "image")); known && used > 600_000 {
					t.Errorf("it takes %d bytes of disk", used)
				}
			}
		})
	}
}

func TestALargeFileStartsBeforeItIsHashed(t *testing.T) {
	s := newSite(t)
	s.write("image", noise(1, unhashedFrom))
	cfg, a := Config{WaitFor: 1, MD5: true}, receiver.Config{Dir: t.TempDir()}
	_, cfg.SigningKey, a.Trust = newKeys(t)
	var statuses []receiver.Status
	stopSilent := s.receive(receiver.Config{Dir: t.TempDir(), NoRepair: true, OnFile: func(r receiver.Result) { statuses = append(statuses, r.Status) }})
	stop := s.receive(a)
	var tx *Sender
	var atStart flute.File
	cfg.OnEvent = func(e flute.Event) {
		if e.Kind == flute.Started && e.Location == "file:///image" {
			atStart, _, _ = tx.session.Lookup(e.Location)
		}
	}
	tx = s.sender(cfg)
	what := s.transfer()
	what.Archive = true // so that its metadata is signed twice too
	var result Result
	what.OnFile = func(r Result) { result = r }
	_, err := tx.Send(t.Context(), what)
	must(t, errors.Join(err, stop(), stopSilent()))
	if s.check(a.Dir); !atStart.Unhashed() || result.MD5 == nil || result.SHA256 == nil || slices.Contains(statuses, receiver.Unverified) {
		t.Errorf("it began as %+v, and ended as %+v; a silent receiver had %v", atStart, result, statuses)
	}
}

func TestAnUnhashedFileIsResumed(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		t.Run(fmt.Sprint("the receiver restarts: ", restarts), func(t *testing.T) {
			s := newSite(t)
			s.write("image", noise(1, unhashedFrom))
			ctx, cancel := context.WithCancel(t.Context())
			packets := 0
			a := receiver.Config{Dir: t.TempDir(), Drop: func() bool {
				if packets++; packets == 7000 {
					cancel()
				}
				return false
			}}
			stop := s.receive(a)
			first := s.sender(Config{WaitFor: 1, Rate: 100e6})
			if _, err := first.Send(ctx, s.transfer()); err == nil {
				t.Skip("the receiver fell too far behind to stop the sender")
			}
			if first.Close(); restarts {
				must(t, stop())
				s.receive(a)
			}
			summary, err := s.sender(Config{WaitFor: 1}).Send(t.Context(), s.transfer())
			must(t, err)
			s.check(a.Dir)
			if summary.PayloadBytes > unhashedFrom*3/4 {
				t.Errorf("%+v", summary)
			}
		})
	}
}

func newKeys(t *testing.T) (group, signing, public string) {
	dir := t.TempDir()
	must(t, trust.Generate(dir))
	return filepath.Join(dir, "group.key"), filepath.Join(dir, "sign.key"), filepath.Join(dir, "sign.pub")
}
