package follow

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/receiver"
)

// counter is a Receiver that only counts what is joined.
type counter struct{ joined, active atomic.Int64 }

func (c *counter) ID() string            { return "id" }
func (c *counter) Stats() receiver.Stats { return receiver.Stats{Active: int(c.active.Load())} }

func (c *counter) JoinAnnouncement(bundle []byte) (func(), error) {
	services, err := announce.Parse(bundle)
	if err != nil || services[0].ValidUntil.Before(time.Now()) {
		return nil, receiver.ErrNoSession
	}
	if stop := services[0].Sessions[0].Stop; !stop.IsZero() && stop.Before(time.Now()) {
		return nil, receiver.ErrNoSession
	}
	c.joined.Add(1)
	return func() { c.joined.Add(-1) }, nil
}

func TestServicesAreLetGoAndMakeRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, dir := new(counter), t.TempDir()
		f := New(c, slog.New(slog.DiscardHandler))
		go f.Run(t.Context())
		arrive := func(n int, valid time.Duration) {
			bundle, err := announce.Marshal("http://example.org/", announce.Service{
				ID: "urn:test", ValidUntil: time.Now().Add(valid), Sessions: []announce.Session{{Group: netip.MustParseAddrPort("233.252.0.1:4001")}},
			})
			path := filepath.Join(dir, fmt.Sprint(n, ".gzip"))
			if err != nil || os.WriteFile(path, bundle, 0o666) != nil {
				t.Fatal(err)
			}
			f.Arrived(receiver.Result{Path: path, Status: receiver.Verified})
		}
		expect := func(after time.Duration, want int64) {
			t.Helper()
			time.Sleep(after)
			if synctest.Wait(); c.joined.Load() != want {
				t.Fatalf("%d are joined, want %d", c.joined.Load(), want)
			}
		}
		for n := range maxAnnouncements {
			arrive(n, time.Minute)
		}
		arrive(-1, time.Hour)
		expect(0, maxAnnouncements)
		arrive(0, -time.Hour) // deleted
		arrive(1, -time.Hour)
		expect(5*time.Second, maxAnnouncements-1)
		c.active.Store(1)
		expect(2*time.Minute, maxAnnouncements-1)
		expect(mostGrace, 1)
		c.active.Store(0)
		expect(50*time.Minute, 0)
	})
}

func TestASuddenStopLeavesTimeToFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := new(counter)
		f := New(c, slog.New(slog.DiscardHandler))
		go f.Run(t.Context())
		c.active.Store(1)
		for _, stop := range []time.Time{{}, time.Now().Add(-time.Second)} {
			bundle, err := announce.Marshal("http://example.org/", announce.Service{
				ID: "urn:test", ValidUntil: time.Now().Add(time.Hour),
				Sessions: []announce.Session{{Group: netip.MustParseAddrPort("233.252.0.1:4001"), Start: time.Now().Add(-time.Hour), Stop: stop}},
			})
			if err != nil || f.join("url", bundle) != nil {
				t.Fatal("not joined", err)
			}
		}
		for _, want := range []int64{1, 0} {
			time.Sleep(time.Minute)
			if synctest.Wait(); c.joined.Load() != want {
				t.Fatalf("%d are joined, want %d", c.joined.Load(), want)
			}
			c.active.Store(0)
		}
	})
}
