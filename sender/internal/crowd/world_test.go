package main

import (
	"testing"
	"time"
)

func TestGatheringReplacesTheDownloads(t *testing.T) {
	s := scenario{receivers: 200, size: 1 << 20, rate: 100e6, loss: 0.05, backoff: 5 * time.Second, seed: 1}
	alone, err := simulate(s)
	if err != nil {
		t.Fatal(err)
	}
	// Each receiver downloads its 5%, and the requests are spread over the back-off.
	if files := float64(alone.unicast) / float64(s.size); files < 9.5 || files > 10.5 || alone.peak() > 120 {
		t.Errorf("unicast: %.2f files, at most %d requests a second", files, alone.peak())
	}
	s.gather = true
	gathered, err := simulate(s)
	if err != nil {
		t.Fatal(err)
	}
	if cost := float64(gathered.multicast+gathered.unicast) / float64(s.size); cost < 1.1 || cost > 1.25 {
		t.Errorf("gathered: %.3f bytes for each byte of the file", cost)
	}
}
