package netguard

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

// cuttable loses what is written to it once it is cut, as a link does whose far end has gone.
type cuttable struct {
	net.Conn
	cut atomic.Bool
}

func (c *cuttable) Write(p []byte) (int, error) {
	if c.cut.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestADeadHTTP2ConnectionIsReplaced(t *testing.T) {
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	origin.EnableHTTP2 = true
	origin.StartTLS()
	defer origin.Close()
	var latest atomic.Pointer[cuttable]
	g, err := New(Config{
		Loopback: true, TLS: origin.Client().Transport.(*http.Transport).TLSClientConfig,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			latest.Store(&cuttable{Conn: conn})
			return latest.Load(), err
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer g.Client().CloseIdleConnections()
	timeouts := g.Client().Transport.(*http.Transport).HTTP2
	timeouts.SendPingTimeout /= 50
	timeouts.PingTimeout /= 50

	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	for range 2 {
		for answered := false; !answered; {
			req, _ := http.NewRequestWithContext(ctx, http.MethodGet, origin.URL, nil)
			resp, err := g.Client().Do(req)
			if answered = err == nil; answered {
				resp.Body.Close()
			}
			if ctx.Err() != nil || answered && resp.ProtoMajor != 2 {
				t.Fatalf("got %v, %v", resp, err)
			}
		}
		latest.Load().cut.Store(true)
	}
}
