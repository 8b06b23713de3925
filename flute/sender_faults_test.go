package flute

import (
	"errors"
	"testing"
	"time"

	"example.com/flutecast/fec"
)

func TestFDTsAreRenewedAfterAClockStepOrAMove(t *testing.T) {
	a := newAir(t, SenderConfig{Beacon: true, RepairURL: "http://192.0.2.1"})
	src := sourceOf(t, fec.Policy{}, "a", make([]byte, 1<<20))
	src.Rounds = Forever
	a.add(src)
	a.next()
	for _, step := range []time.Duration{2 * time.Hour, -48 * time.Hour, 0} {
		_, before := a.Next()
		if a.now = a.now.Add(step); step == 0 {
			a.Renew("http://192.0.2.2")
		}
		late, state := NewReceiver(ReceiverConfig{Open: func(*Session, File) Object { return discard{} }}), (*Session)(nil)
		for range 100 {
			state = late.Push(testSource, testGroup, a.next(), a.now)
		}
		if _, after := a.Next(); after != before+1 || (step == 0) != (state.RepairURL == "http://192.0.2.2") {
			t.Errorf("a step of %v: %d new instances, which name %q", step, after-before, state.RepairURL)
		}
	}
}

func TestAShortageOnlyPostponesAFile(t *testing.T) {
	for _, size := range []int{10, 2 << 20} {
		a, heard, data := newAir(t, SenderConfig{}), newEar(nil), randomBytes(1, size)
		src := sourceOf(t, fec.Policy{Code: fec.CodeRS, ExpectLoss: 0.05}, "a", data)
		open, short := src.Open, true
		src.Open = func() (Content, error) {
			if short {
				return nil, ErrNotNow
			}
			return open()
		}
		a.add(src)
		for range 3 {
			var b Batch
			if a.Fill(&b, a.now, 1<<20); !errors.Is(b.Postponed, ErrNotNow) || a.Pending() != 1 {
				t.Fatalf("postponed by %v, with %d pending", b.Postponed, a.Pending())
			}
		}
		short = false
		heard.hear(a.drain()...)
		heard.expect(t, "a", data)
	}
}

func TestTheBeaconPausesAndEndsOnASlowLink(t *testing.T) {
	for _, abandoned := range []bool{false, true} {
		a := newAir(t, SenderConfig{Beacon: true})
		for _, name := range "abcdefghijklmnopqrstuvwxyz" {
			a.add(sourceOf(t, plain, string(name), []byte("a")))
		}
		airtime := 600 * time.Millisecond // of a packet
		if a.next(); abandoned {
			a.Abandon()
			airtime = 2 * repeatEvery
		}
		var b Batch
		for packets := 0; packets == 0 || len(b.Lengths) > 0; packets++ {
			if packets > 1000 {
				t.Fatalf("abandoned: %t: the sender never falls idle", abandoned)
			}
			a.Fill(&b, a.now, 1500)
			a.now = a.now.Add(airtime)
		}
	}
}
