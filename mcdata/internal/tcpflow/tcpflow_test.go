package tcpflow

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"
)

// A transfer that has a link to itself must fill it, and leave only a short queue.
func TestTheWindowFillsALinkWithAShortQueue(t *testing.T) {
	for _, path := range []struct {
		bytesPerSecond float64
		rtt            time.Duration
	}{{12.5e6, 200 * time.Microsecond}, {1.25e9, 100 * time.Microsecond}, {12.5e6, 80 * time.Millisecond}, {1e6, 30 * time.Millisecond}} {
		var w window
		now, s := time.Unix(0, 0), sample{minRTT: path.rtt, segment: 1448}
		for range 3000 {
			if w.due(now) {
				w.update(now, s)
			}
			s.acked += uint64(min(path.bytesPerSecond, float64(w.size)/path.rtt.Seconds()) / 1000)
			now = now.Add(time.Millisecond)
		}
		queue := time.Duration(float64(w.size)/path.bytesPerSecond*float64(time.Second)) - path.rtt
		if queue < 0 || queue > path.rtt+slack+time.Millisecond {
			t.Errorf("%+v: a window of %d bytes makes a queue of %v", path, w.size, queue)
		}
	}
}

func TestALateConnectionGetsItsPeersShortestRoundTrip(t *testing.T) {
	var m pathMemory
	peer, now := netip.MustParseAddr("192.0.2.1"), time.Now()
	m.shortest(peer, time.Millisecond, now)
	if busy, later := m.shortest(peer, time.Second, now), m.shortest(peer, time.Second, now.Add(time.Hour)); busy != time.Millisecond || later != time.Second {
		t.Errorf("got %v at once, and %v an hour later", busy, later)
	}
}

func TestAPeerThatReadsNothingIsLeftToTheWriteDeadline(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetWriteDeadline(time.Now().Add(stalled / 2))
	if _, err := io.Copy(conn, NewReader(bytes.NewReader(make([]byte, 64<<20)), conn)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}
