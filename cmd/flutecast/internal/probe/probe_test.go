package probe

import (
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/testenv"
)

// climb runs the ladder over a link with a capacity and a loss of its own.
func climb(capacity, loss float64, seed uint64) Advice {
	rng := rand.New(rand.NewPCG(seed, 0))
	var h history
	for _, rate := range (SendConfig{MinRate: 2e6, MaxRate: 400e6}).rates() {
		tally := header{Rate: rate, Packets: rate / 8 / 1466, Duration: time.Second}
		r := report{Duration: time.Second}
		for range int(float64(tally.Packets) * min(1, capacity/float64(rate))) {
			if rng.Float64() >= loss {
				r.Packets++
			}
		}
		h.judge(tally, &r)
	}
	return h.advice
}

func TestOverloadIsToldFromSteadyLoss(t *testing.T) {
	for seed := range uint64(20) {
		for _, loss := range []float64{0, 0.05, 0.2} {
			a := climb(100e6, loss, seed)
			if a.Rate != 95e6 || a.ExpectLoss <= loss || a.ExpectLoss > loss+0.03 || !strings.Contains(a.Limit, "network") {
				t.Errorf("loss %v, seed %d: %+v", loss, seed, a)
			}
		}
	}
	if a := climb(1e9, 0, 0); a.Rate != 400e6 || a.Limit != "" {
		t.Errorf("a fast link: %+v", a)
	}
	if a := climb(0, 0, 0); a.Rate != 0 {
		t.Errorf("a dead link: %+v", a)
	}
}

func TestLimitsOfTheReceiver(t *testing.T) {
	tally := header{Rate: 100e6, Packets: 8000, Duration: time.Second}
	for want, r := range map[string]*report{
		"no report": nil, "socket buffer": {Packets: 3000, Drops: 5000}, "falls behind": {Packets: 8000, Duration: 2 * time.Second},
	} {
		if got := new(history).judge(tally, r).Limit; !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOverallSuitsTheSlowestAndTheLossiest(t *testing.T) {
	got := Overall([]Advice{{Rate: 950e6, ExpectLoss: 0.05}, {Limit: "deaf"}, {Rate: 95e6, ExpectLoss: 0.001, Limit: "port"}})
	if got != (Advice{Rate: 95e6, ExpectLoss: 0.05, Limit: "port"}) {
		t.Errorf("got %+v", got)
	}
}

func TestBothSidesSeeTheSameStep(t *testing.T) {
	group, dir := testenv.Group(t), t.TempDir()
	var sent, received []Step
	done := make(chan error)
	go func() {
		_, err := Receive(t.Context(), ReceiveConfig{Group: group, Name: "a\x1b[2J", Dir: dir, OnStep: func(s Step) { received = append(received, s) }})
		done <- err
	}()
	// A step of one packet, at a rate that gives it eleven seconds.
	each, err := Send(t.Context(), SendConfig{
		Socket: mcast.SenderConfig{Dest: group}, MinRate: 1000, MaxRate: 1000, Receivers: 1, Wait: 20 * time.Second,
		OnStep: func(s Step) { sent = append(sent, s) },
	})
	if err != nil {
		t.Fatal(err)
	}
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	if len(each) != 1 || strings.Contains(each[0].Receiver, "\x1b") || len(sent) != 1 || sent[0].Received != 1 {
		t.Fatalf("advice %+v, steps %+v", each, sent)
	}
	sent[0].Receiver = "a\x1b[2J"
	if left, _ := os.ReadDir(dir); !slices.Equal(sent, received) || len(left) > 0 {
		t.Errorf("sender %+v, receiver %+v, files left %v", sent, received, left)
	}
}

func TestNobodyAnswers(t *testing.T) {
	_, err := Send(t.Context(), SendConfig{Socket: mcast.SenderConfig{Dest: testenv.Group(t)}, Receivers: 2})
	if err == nil || !strings.Contains(err.Error(), "0 of 2 receivers") {
		t.Errorf("got %v", err)
	}
}

func FuzzTally(f *testing.F) {
	f.Add(header{Kind: kindTally, Step: 1, Rate: 1e6, Packets: 80}.packet(maxReport), int64(70))
	f.Fuzz(func(t *testing.T, packet []byte, received int64) {
		if tally, ok := parseHeader(packet); ok {
			if s := new(history).judge(tally, &report{Packets: received}); !(s.Loss >= 0 && s.Loss <= 1) {
				t.Errorf("%+v", s)
			}
		}
	})
}
