package testenv

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Relay passes TCP connections on to one address on loopback, and can fail as a network does.
type Relay struct {
	Address string
	// Silent swallows all bytes in both directions, and closes nothing.
	Silent atomic.Bool
	// LastWord, if set, is shown what a client sends. If it returns true, that
	// is passed on, and the client is cut off before it has the answer.
	LastWord atomic.Pointer[func(sent []byte) bool]
}

// NewRelay returns a relay that ends with the test.
func NewRelay(t testing.TB, to string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	r := &Relay{Address: listener.Addr().String()}
	var running sync.WaitGroup
	ended := make(chan struct{})
	t.Cleanup(func() { listener.Close(); close(ended); running.Wait() })
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp4", to)
			if err != nil {
				client.Close()
				continue
			}
			running.Go(func() { <-ended; client.Close(); server.Close() })
			running.Go(func() { r.pass(client, server, false) })
			running.Go(func() { r.pass(server, client, true) })
		}
	})
	return r
}

func (r *Relay) pass(to io.WriteCloser, from io.ReadCloser, outward bool) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if last := r.LastWord.Load(); outward && last != nil && (*last)(buffer[:n]) {
			from.Close()
		}
		if !r.Silent.Load() {
			if _, failed := to.Write(buffer[:n]); err != nil || failed != nil {
				to.Close()
			}
		}
		if err != nil {
			return
		}
	}
}
