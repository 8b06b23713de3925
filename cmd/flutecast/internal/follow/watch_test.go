package follow

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/receiver"
)

func TestAnAnnouncementThatCannotBeHadIsNotHealthy(t *testing.T) {
	bundle, err := announce.Marshal("http://example.org/", announce.Service{
		ID: "urn:test", ValidUntil: time.Now().Add(time.Hour), Sessions: []announce.Session{{Group: netip.MustParseAddrPort("233.252.0.1:4001")}},
	})
	if err != nil {
		t.Fatal(err)
	}
	var up atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !up.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		w.Write(bundle)
	}))
	defer server.Close()
	f := New(new(counter), slog.New(slog.DiscardHandler))
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	watching.Go(func() {
		if err := f.Watch(ctx, server.URL); err != nil {
			t.Error(err)
		}
	})
	for _, healthy := range []bool{false, true} {
		for up.Store(healthy); (f.Err() == nil) != healthy; time.Sleep(time.Millisecond) {
			if ctx.Err() != nil {
				t.Fatalf("with the server up: %t, the health is %v", healthy, f.Err())
			}
		}
	}
}

func TestSilenceBringsTheNextLookAtTheAnnouncementForward(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stats receiver.Stats
		var packets uint64
		var repaired int64
		s := silence{stats: func() receiver.Stats {
			stats.Packets += packets
			stats.RepairedBytes += repaired
			return stats
		}}
		for _, step := range []struct {
			packets  uint64
			repaired int64
			want     time.Duration
		}{{0, 0, refreshEvery}, {9, 9, refreshEvery}, {0, 0, listenEvery}, {0, 0, refreshEvery}, {0, 9, listenEvery}} {
			began := time.Now()
			packets, repaired = step.packets, step.repaired
			if s.pause(t.Context(), refreshEvery); time.Since(began) != step.want {
				t.Errorf("%+v: paused for %v", step, time.Since(began))
			}
		}
	})
}

type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestABroadcastThatHasEndedIsNoCauseForAWarning(t *testing.T) {
	bundle, err := announce.Marshal("http://example.org/", announce.Service{
		ID: "urn:test", ValidUntil: time.Now().Add(time.Hour),
		Sessions: []announce.Session{{Group: netip.MustParseAddrPort("233.252.0.1:4001"), Start: time.Now().Add(-2 * time.Hour), Stop: time.Now().Add(-time.Hour)}},
	})
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Write(bundle) }))
	defer server.Close()
	logged := make(logLines, 8)
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	watching.Go(func() {
		logged <- fmt.Sprint(New(new(counter), slog.New(slog.NewTextHandler(logged, nil))).Watch(ctx, server.URL))
	})
	if line := <-logged; !strings.Contains(line, `level=INFO msg="the announcement has no broadcast`) {
		t.Error(line)
	}
}
