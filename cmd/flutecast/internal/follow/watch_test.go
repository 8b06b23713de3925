package follow

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/flute/announce"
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
