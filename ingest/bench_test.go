package ingest

import (
	"bytes"
	"crypto/md5"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

// BenchmarkPush reports a PUT's speed, sync included, as a share of MD5's alone.
func BenchmarkPush(b *testing.B) {
	data := content(1, 256<<20)
	s := newSpool(b, 0)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := s.Receive(w, r, Options{}); err != nil {
			b.Error(err)
		}
	}))
	defer server.Close()
	b.SetBytes(int64(len(data)))
	var alone time.Duration
	for b.Loop() {
		resp, err := server.Client().Post(server.URL, "", bytes.NewReader(data))
		if err != nil {
			b.Fatal(err)
		}
		resp.Body.Close()

		b.StopTimer()
		_ = s.Sweep(func(string) bool { return false })
		start := time.Now()
		md5.Sum(data)
		alone += time.Since(start)
		b.StartTimer()
	}
	b.ReportMetric(100*alone.Seconds()/b.Elapsed().Seconds(), "%-of-md5")
}
