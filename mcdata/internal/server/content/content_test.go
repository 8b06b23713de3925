package content

import (
	"bytes"
	"crypto/rand"
	"io"
	"math"
	"net/url"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// ordinaryRate returns the bits a second that four ordinary uploads get
// together, in virtual time.
func ordinaryRate(t *testing.T, s *Shaper) float64 {
	const size = 2 << 20
	began := time.Now()
	var uploads sync.WaitGroup
	for range 4 {
		uploads.Go(func() {
			if _, err := io.Copy(io.Discard, s.Reader(t.Context(), bytes.NewReader(make([]byte, size)), wire.Normal)); err != nil {
				t.Error(err)
			}
		})
	}
	uploads.Wait()
	return 4 * size * 8 / time.Since(began).Seconds()
}

// trickle keeps a transfer moving. After stall it is still open, but moves nothing.
func trickle(t *testing.T, s *Shaper, u wire.Urgency) (stall func()) {
	r, stalled := s.Reader(t.Context(), rand.Reader, u), make(chan struct{})
	go func() {
		for {
			_, _ = r.Read(make([]byte, 1))
			select {
			case <-stalled:
				return
			case <-time.After(yieldFor / 2):
			}
		}
	}()
	synctest.Wait()
	return func() { close(stalled); time.Sleep(2 * yieldFor) }
}

func TestOrdinaryUploadsLeaveTheReservedBandwidth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expect := func(s *Shaper, want float64) {
			t.Helper()
			if got := ordinaryRate(t, s); got != want && !(math.Abs(got/want-1) < 0.01) {
				t.Errorf("ordinary uploads got %.0f bit/s, want %.0f", got, want)
			}
		}
		known := NewShaper(100e6, 70e6)
		expect(known, 100e6)
		release, err := known.Reserve(false)
		if err != nil {
			t.Fatal(err)
		}
		expect(known, 30e6)
		done := trickle(t, known, wire.Emergency)
		expect(known, 10e6)
		done()
		release()
		release()
		expect(known, 100e6)

		unknown := NewShaper(0, 0)
		done = unknown.Protect()
		expect(unknown, yieldRate)
		done()
		done = trickle(t, unknown, wire.ImminentPeril)
		expect(unknown, yieldRate)
		done()
		expect(unknown, math.Inf(1))
	})
}

func TestThePoolBoundsItsFiles(t *testing.T) {
	p := &Pool{dir: t.TempDir(), quota: 100, files: maxFiles*9/10 - 1}
	last, err := p.Create(Description{})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := p.Create(Description{}); err == nil {
		t.Error("the pool took one file too many")
	}
	last.Discard()
	if _, err := p.Create(Description{Size: 2, Limit: 1}); err == nil || p.files != maxFiles*9/10-1 {
		t.Errorf("%v, and %d files are counted", err, p.files)
	}
}

func TestASignedURLOpensOneResourceForAWhile(t *testing.T) {
	signer, now := NewSigner(), time.Now()
	query, _ := url.ParseQuery(signer.Query("/files/A", now.Add(time.Minute)))
	extended := url.Values{"expires": {"99999999999"}, "signature": query["signature"]}
	for name, c := range map[string]struct{ got, want bool }{
		"as given":      {signer.Opens("/files/A", query, now), true},
		"too late":      {signer.Opens("/files/A", query, now.Add(time.Minute)), false},
		"another file":  {signer.Opens("/files/B", query, now), false},
		"a later time":  {signer.Opens("/files/A", extended, now), false},
		"another key":   {NewSigner().Opens("/files/A", query, now), false},
		"with no query": {signer.Opens("/files/A", nil, now), false},
	} {
		if c.got != c.want {
			t.Errorf("%s: opens is %v", name, c.got)
		}
	}
}
