package offnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/sender"
)

const (
	// roundInterval keeps a file from flooding the link while reports are on their way.
	roundInterval = 500 * time.Millisecond
	// A small file starts for the first client that accepts, so the others soon need another round.
	smallInterval  = 100 * time.Millisecond
	urgentInterval = 25 * time.Millisecond
	// For yieldFor after each way signal, a file goes at one part in yieldShare of its rate:
	// little enough that an urgent file's repair symbols make up for several such files.
	yieldFor   = 3 * spacing
	yieldShare = 50
	// leastYieldRate keeps the pause after a packet short, since a new rate does not end it.
	leastYieldRate = 200_000
	// An enclosure leaves unpaced, so it is bounded in bytes and in time at the file's rate.
	maxEnclosure     = 64 << 10
	maxEnclosureTime = 10 * time.Millisecond
)

// File is a file and how to send it.
type File struct {
	Path       string
	Rate       int64   // bits a second; 0 is no limit
	ExpectLoss float64 // what one round's repair symbols make up for
}

// enclosure returns the content of a small urgent file, to go with its request, or nil.
// A client that gets it whole has no session to join and no round to wait for.
func (f File) enclosure(r *wire.Request) []byte {
	size := protocol.Size(r)
	if r.Urgency() == wire.Normal || size == 0 || size > maxEnclosure || f.Rate > 0 && float64(8*size) > float64(f.Rate)*maxEnclosureTime.Seconds() {
		return nil
	}
	file, err := os.Open(f.Path)
	if err != nil {
		return nil
	}
	defer file.Close()
	content := make([]byte, size)
	if _, err := io.ReadFull(file, content); err != nil {
		return nil
	}
	return content
}

// carousel sends a file, encrypted, round after round, while someone lacks it.
type carousel struct {
	session    *sender.Sender
	rounds     atomic.Int64
	failure    chan error
	rate       int64
	yieldUntil time.Time // zero at the full rate

	stop    context.CancelFunc // nil while paused
	stopped chan struct{}
}

// newCarousel prepares the session, and puts its content reference and SDP offer in r.
func newCarousel(c Config, f File, r *wire.Request, dscp int) (_ *carousel, err error) {
	k := &carousel{failure: make(chan error, 1), rate: cmp.Or(f.Rate, sender.RateMax)}
	tsi := 1 + rand.Uint64N(1<<32-1) //nolint:gosec // it only has to differ from other senders'
	policy := fec.Policy{ExpectLoss: f.ExpectLoss}
	if r.Content.Size <= protocol.SmallSize {
		// A full queue lets only the start of each short round through, so each must bring new symbols.
		policy.Code = fec.CodeRaptorQ
	}
	k.session, err = sender.New(sender.Config{
		Interface: c.Interface, Group: c.fileAddress(), DSCP: dscp, TSI: tsi, Rate: k.rate,
		FEC: policy, Key: c.Key.Secret(), OnEvent: k.observe, Logger: c.Logger,
	})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			k.close()
		}
	}()
	// The file's name is only in the sealed request.
	r.Content.URL = "file:///" + r.TransactionID
	object, err := k.session.Describe(context.Background(), f.Path, r.Content.URL)
	if err != nil {
		return nil, err
	}
	object.Rounds, object.Interval = flute.Forever, roundInterval
	if r.Urgency() > wire.Normal {
		object.Interval = urgentInterval
	} else if r.Content.Size <= protocol.SmallSize {
		object.Interval = smallInterval
	}
	files, err := k.session.Add(object)
	if err != nil {
		return nil, err
	}
	offer, err := announce.Session{
		Name: "MCData off-network FD", Group: c.fileAddress(), Source: k.session.Source().Addr(), TSI: tsi, TTL: 1, Rate: f.Rate, FEC: files[0].OTI.ID,
	}.SDP()
	r.SDP = string(offer)
	return k, err
}

func (k *carousel) observe(e flute.Event) {
	switch e.Kind { //nolint:exhaustive // a carousel is never Sent
	case flute.RoundSent:
		k.rounds.Add(1)
	case flute.Failed:
		k.fail(e.Err)
	}
}

func (k *carousel) fail(err error) {
	select {
	case k.failure <- err:
	default:
	}
}

// keepRunning starts sending if need be, and reports what has broken it off.
func (k *carousel) keepRunning() error {
	if k.stop == nil {
		ctx, stop := context.WithCancel(context.Background())
		k.stop, k.stopped = stop, make(chan struct{})
		go func() {
			defer close(k.stopped)
			if err := k.session.Run(ctx); ctx.Err() == nil {
				k.fail(err)
			}
		}()
	}
	select {
	case err := <-k.failure:
		return fmt.Errorf("sending the file: %w", err)
	default:
		return nil
	}
}

// yield slows the file until a moment after now.
func (k *carousel) yield(now time.Time) {
	if k.yieldUntil.IsZero() {
		full := cmp.Or(max(k.rate, 0), sender.DefaultRate)
		k.session.SetRate(max(full/yieldShare, min(full, leastYieldRate)))
	}
	k.yieldUntil = now.Add(yieldFor)
}

// recover returns to the full rate once that moment has passed.
func (k *carousel) recover(now time.Time) {
	if !k.yieldUntil.IsZero() && now.After(k.yieldUntil) {
		k.session.SetRate(k.rate)
		k.yieldUntil = time.Time{}
	}
}

func (k *carousel) pause() {
	if k.stop != nil {
		k.stop()
		<-k.stopped
		k.stop = nil
	}
}

func (k *carousel) close() {
	k.pause()
	_ = k.session.Close() // it leaves only ciphertext
}

// CheckOffer refuses SDP that would have a client join anything but one FLUTE session at the next port.
func (c Config) CheckOffer(sdp string) error {
	services, err := announce.Parse([]byte(sdp))
	switch {
	case err != nil:
		return fmt.Errorf("the SDP offer: %w", err)
	case len(services) != 1 || len(services[0].Sessions) != 1:
		return errors.New("the SDP offer does not describe one FLUTE session")
	case services[0].Sessions[0].Group != c.fileAddress():
		return fmt.Errorf("the SDP offer names %s, not %s", services[0].Sessions[0].Group, c.fileAddress())
	}
	return nil
}
