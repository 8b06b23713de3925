package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
)

// flaky is a network that takes a datagram only when down returns nil.
type flaky struct {
	output
	down   func() error
	source netip.AddrPort
	taken  []string
}

func (f *flaky) Source() netip.AddrPort { return f.source }

func (f *flaky) Write(buf []byte, lengths []int) error {
	for i, n := range lengths {
		if err := f.down(); err != nil {
			return &mcast.Outage{Sent: i, Err: err}
		}
		f.taken, buf = append(f.taken, string(buf[:n])), buf[n:]
	}
	return nil
}

func TestAnOutageLosesAndRepeatsNothing(t *testing.T) {
	o := describe(t, strings.Repeat("0123456789", 30000), Options{})
	synctest.Test(t, func(t *testing.T) {
		run := func(down func() error) []string {
			out := &flaky{down: down}
			if err := sessionWith(t, Config{Output: out, MBMS: true, Transfer: Transfer{Downtime: time.Second}}, o).Run(t.Context()); err != nil {
				t.Fatal(err)
			}
			return out.taken
		}
		calls := 0
		want := run(func() error { return nil })
		if got := run(func() error {
			if calls++; calls%3 == 0 {
				return syscall.EPERM
			}
			return nil
		}); !slices.Equal(got, want) {
			t.Errorf("%d datagrams that differ from the %d without faults", len(got), len(want))
		}
	})
}

func TestHowLongAnOutageIsWaitedOut(t *testing.T) {
	o := describe(t, strings.Repeat("x", 300000), Options{})
	for _, c := range []struct {
		name           string
		after          int // datagrams; negative is once the file is sent
		downtime, want time.Duration
		text           string
	}{
		{"from the start", 0, time.Minute, firstDowntime, "10s: network is down"},
		{"in the middle", 100, time.Minute, time.Minute, "1m0s: network is down"},
		{"with no limit", 0, 0, time.Hour, "deadline"},
		{"at the very end", -1, time.Minute, lastDowntime, "<nil>"},
	} {
		synctest.Test(t, func(t *testing.T) {
			out, sent := new(flaky), false
			out.down = func() error {
				if sent || len(out.taken) == c.after {
					return errors.New("network is down")
				}
				return nil
			}
			s := sessionWith(t, Config{Output: out, Transfer: Transfer{Downtime: c.downtime}, OnEvent: func(e Event) { sent = e.Kind == Sent }}, o)
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			meanwhile := make(chan error, 1)
			time.AfterFunc(time.Second/2, func() { meanwhile <- s.Err() })
			start, err := time.Now(), s.Run(ctx)
			if took := time.Since(start); took < c.want || took > c.want+time.Second || !strings.Contains(fmt.Sprint(err), c.text) || <-meanwhile == nil {
				t.Errorf("%s: %v after %v", c.name, err, took)
			}
		})
	}
}

func TestFDTsFollowANewAddress(t *testing.T) {
	out := new(flaky)
	out.down = func() error {
		if len(out.taken) == 20 {
			out.source = netip.MustParseAddrPort("192.0.2.2:9")
		}
		return nil
	}
	cfg := Config{Output: out, RepairURL: "http://192.0.2.1", Moved: func() string { return "http://" + out.source.Addr().String() }}
	if err := sessionWith(t, cfg, describe(t, strings.Repeat("x", 300000), Options{})).Run(t.Context()); err != nil {
		t.Fatal(err)
	}
	if i := slices.IndexFunc(out.taken, func(d string) bool { return strings.Contains(d, "http://192.0.2.2") }); i < 20 || i > 100 {
		t.Errorf("the new address is first named in datagram %d of %d", i, len(out.taken))
	}
}

func TestAFileThatChangesWhileItsRepairIsOfferedFails(t *testing.T) {
	for _, whileOpen := range []bool{false, true} {
		o := describe(t, "one", Options{})
		var events []Event
		cfg := Config{Output: output(func(flute.Packet) error { return nil }), Transfer: Transfer{Archive: whileOpen}, OnEvent: func(e Event) { events = append(events, e) }}
		s := sessionWith(t, cfg, o)
		err := s.Run(t.Context())
		file, _, _ := s.Lookup(o.Location)
		var open io.Closer
		if whileOpen && err == nil {
			open, err = s.Open(file)
		}
		if err := errors.Join(err, os.WriteFile(o.Path, []byte("other"), 0o666)); err != nil {
			t.Fatal(err)
		}
		if whileOpen {
			err = open.Close()
		} else {
			_, err = s.Open(file)
		}
		if _, _, offered := s.Lookup(o.Location); offered || !errors.Is(err, fs.ErrNotExist) || s.Run(t.Context()) != nil {
			t.Fatalf("still offered: %v; %v", offered, err)
		}
		if last := events[len(events)-1]; last.Kind != Failed || !errors.Is(last.Err, errChanged) {
			t.Errorf("the last event is %+v", last)
		}
	}
}

func TestTheCacheIsCheckedAndShared(t *testing.T) {
	key, err := trust.NewGroupKey()
	if err != nil {
		t.Fatal(err)
	}
	for _, gzip := range []bool{false, true} {
		cache, content := t.TempDir(), strings.Repeat("secret", 50000)
		sender := func() Options { return Options{Key: key, Gzip: gzip, Dir: t.TempDir(), Cache: cache} }
		first := describe(t, content, sender())
		if again := describe(t, content, sender()); string(again.XXH64) != string(first.XXH64) {
			t.Error("a sound ciphertext was not used again")
		}
		other := describe(t, "another version", sender())
		if c, err := first.version().open(); err != nil || c.Close() != nil {
			t.Errorf("one sender took another's ciphertext away: %v", err)
		}
		wrong, _ := os.ReadFile(other.Path)
		for name, damage := range map[string]func([]byte) []byte{
			"cut":     func(b []byte) []byte { return b[:len(b)/2] },
			"empty":   func([]byte) []byte { return nil },
			"flipped": func(b []byte) []byte { b[len(b)-20] ^= 1; return b },
			"swapped": func([]byte) []byte { return wrong },
		} {
			describe(t, content, sender())
			names, _ := filepath.Glob(filepath.Join(cache, "*", "*.age"))
			b, err := os.ReadFile(names[0])
			if err := errors.Join(err, os.WriteFile(names[0], damage(b), 0o600)); err != nil {
				t.Fatal(err)
			}
			opts := sender()
			o, plain := describe(t, content, opts), describe(t, content, Options{SHA256: true})
			if err := errors.Join(verify(o.Path, plain, opts), verify(names[0], plain, opts)); err != nil || o.Size != first.Size {
				t.Errorf("%s: %d bytes for %d, %v", name, o.Size, first.Size, err)
			}
		}
	}
}
