package metrics

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"example.com/flutecast/receiver"
)

// Listener serves a receiver's /metrics and /healthz. It asks for no
// credential: it controls nothing, and shows counts and faults but no name of a file.
type Listener struct {
	addr   net.Addr
	server http.Server
}

// ListenReceiver serves on address until Close, and calls stats at each scrape and health at each check.
func ListenReceiver(address, version string, stats func() receiver.Stats, health func() error) (*Listener, error) {
	socket, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", handler(version, collector(func(e emitter) { e.receiver(stats()) })))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	l := &Listener{addr: socket.Addr(), server: http.Server{
		Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
	}}
	go func() { _ = l.server.Serve(netutil.LimitListener(socket, 64)) }()
	return l, nil
}

// URL returns where the metrics are.
func (l *Listener) URL() string { return "http://" + l.addr.String() + "/metrics" }

// Close stops serving.
func (l *Listener) Close() error { return l.server.Close() }

func (e emitter) receiver(s receiver.Stats) {
	e.counter("receiver_packets", "Datagrams looked at.", int64(s.Packets))
	for reason, n := range map[string]uint64{
		"malformed": s.Malformed, "foreign": s.Foreign, "undescribed": s.Undescribed,
		"injected": s.Dropped, "kernel": s.KernelDrops, "truncated": s.Truncated,
	} {
		e.counter("receiver_dropped_packets", "Datagrams dropped on this machine.", int64(n), "reason", reason)
	}
	e.counter("receiver_bad_fdts", "FDT instances that were unreadable, expired or past a limit.", int64(s.BadFDTs))
	e.counter("receiver_bytes", "Bytes of useful symbols.", s.ReceivedBytes, "path", "multicast")
	e.counter("receiver_bytes", "Bytes of useful symbols.", s.RepairedBytes, "path", "unicast")
	e.counter("receiver_files", "Files that came to an end.", int64(s.Delivered), "result", "delivered")
	e.counter("receiver_files", "Files that came to an end.", int64(s.Undelivered), "result", "undelivered")
	e.gauge("receiver_active_files", "Files under way.", int64(s.Active))
	e.gauge("receiver_missing_bytes", "Bytes that the files under way still lack.", s.MissingBytes)
	if !s.ProgressAt.IsZero() {
		e.gauge("receiver_last_progress_timestamp_seconds", "When a file last came closer to the folder.", s.ProgressAt.Unix())
	}
}
