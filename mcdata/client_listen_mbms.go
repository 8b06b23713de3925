package mcdata

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/receiver"
)

const (
	// maxTuned ordinary MBMS receptions run at once; further files use HTTP.
	maxTuned = 8
	// deafAfter is the silence, once a broadcast has started, that means no coverage.
	// It is counted in looks, so that a pause of this process does not pass for one.
	deafAfter = time.Second
	lookEvery = deafAfter / 10
	// stuckAfter is how long repair may go without progress.
	stuckAfter = 15 * time.Second

	probeTime = 3 * time.Second
	maxProbe  = 1 << 10
)

var (
	errNoCoverage     = errors.New("no multicast arrives")
	errRepairStuck    = errors.New("repair makes no progress")
	errBroadcastEnded = errors.New("the broadcast has ended")
)

// checkInterface makes a wrong name an error at the start, where it would
// otherwise look like a lack of coverage.
func (l *listener) checkInterface() error {
	if l.Unicast || l.Interface == "" {
		return nil
	}
	sockets, err := mcast.Listen(mcast.ListenerConfig{Interface: l.Interface})
	if err != nil {
		return err
	}
	return sockets.Close()
}

// reception receives one object of an MBMS service into a hidden folder.
type reception struct {
	*receiver.Receiver
	results chan receiver.Result
	stop    func() // finishes the object if it is complete
	discard func()
}

// tune is listening when it returns. The caller must call discard.
func (l *listener) tune(ctx context.Context, m *wire.MBMS, config receiver.Config) (_ *reception, err error) {
	if config.Dir, err = l.inbox.TempDir(); err != nil {
		return nil, err
	}
	rx := &reception{results: make(chan receiver.Result, 1)}
	config.Interface, config.Drop, config.Name, config.Logger = l.Interface, l.Drop, l.profile.ID, l.Logger
	config.Accept = func(location string) bool { return location == m.ContentURI }
	config.OnFile = func(r receiver.Result) {
		select {
		case rx.results <- r:
		default: // the first outcome decides
		}
	}
	if rx.Receiver, err = receiver.New(config); err != nil {
		return nil, errors.Join(err, os.RemoveAll(config.Dir))
	}
	if _, err := rx.JoinAnnouncement(m.Announcement); err != nil {
		return nil, errors.Join(err, rx.Close(), os.RemoveAll(config.Dir))
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { _ = rx.Run(ctx) }) // it fails only when misused
	rx.stop = func() { cancel(); running.Wait() }
	rx.discard = func() {
		rx.stop()
		_ = rx.Close()
		_ = os.RemoveAll(config.Dir) // the next Listen clears what this leaves
	}
	return rx, nil
}

func (l *listener) countTuned(delta int) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tuned += delta
	return l.tuned
}

// receiveBroadcast publishes a file that comes over MBMS, with repair.
func (l *listener) receiveBroadcast(ctx context.Context, t *transfer) error {
	r := &t.Request
	defer l.countTuned(-1)
	if l.countTuned(1) > maxTuned && r.Urgency() == wire.Normal {
		return errors.New("too many broadcasts at once")
	}
	rx, err := l.tune(ctx, r.MBMS, receiver.Config{MaxFileSize: max(r.Content.Size, 1), HTTPClient: l.repairClient()})
	if err != nil {
		return err
	}
	defer rx.discard()
	t.accept()
	result, err := rx.await(ctx, t.broadcast)
	if err != nil {
		return err
	}
	object, err := os.Open(result.Path)
	if err != nil {
		return err
	}
	defer object.Close()
	plain, err := protocol.Crypt(object, r.MBMS.Key)
	if err != nil {
		return err
	}
	if t.Path, err = l.inbox.Save(*r.Content, io.NewSectionReader(plain, 0, result.Size)); err != nil {
		return err
	}
	t.ReceivedSymbols, t.RecoveredSymbols, t.RepairedBytes = result.ReceivedSymbols, result.RecoveredSymbols, result.RepairedBytes
	if t.Via = wire.ViaMBMS; !rx.heard() {
		t.Via = wire.ViaHTTP // repair brought all of it
	}
	return nil
}

// repairClient returns nil, for the receiver's own, unless the user has named an authority.
func (l *listener) repairClient() *http.Client {
	if own := l.client.HTTP; own == nil || own.Transport == nil || l.client.tlsConfig() == nil || l.client.tlsConfig().RootCAs == nil {
		return nil
	}
	return &http.Client{Transport: eitherTrust{l.client.HTTP.Transport}}
}

// eitherTrust reaches a BM-SC whose certificate comes from the MCData server's
// authority, or from one that the system knows.
type eitherTrust struct{ own http.RoundTripper }

func (t eitherTrust) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := t.own.RoundTrip(r)
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); !unknown {
		return resp, err
	}
	if r = r.Clone(r.Context()); r.GetBody != nil {
		if r.Body, err = r.GetBody(); err != nil {
			return nil, err
		}
	}
	return http.DefaultTransport.RoundTrip(r)
}

func (rx *reception) heard() bool {
	stats := rx.Stats()
	return stats.Packets > stats.Foreign
}

// await returns the delivered object, or why there is no point in waiting.
func (rx *reception) await(ctx context.Context, states <-chan wire.BroadcastState) (receiver.Result, error) {
	result, err := rx.watch(ctx, states)
	if err != nil {
		rx.stop()
		select {
		case result = <-rx.results:
		default:
		}
	}
	if result.Status.Delivered() {
		return result, nil
	}
	return result, cmp.Or(err, result.Err, errBroadcastEnded)
}

func (rx *reception) watch(ctx context.Context, states <-chan wire.BroadcastState) (result receiver.Result, err error) {
	tick := time.NewTicker(lookEvery)
	defer tick.Stop()
	var started bool
	var onAir time.Duration
	var sent time.Time
	for {
		select {
		case result = <-rx.results:
			return result, nil
		case <-ctx.Done():
			return result, ctx.Err()
		case state := <-states:
			switch started = true; state {
			case wire.BroadcastSent:
				sent = time.Now()
			case wire.BroadcastEnded:
				return result, errBroadcastEnded
			}
		case <-tick.C:
			if started {
				onAir += lookEvery
			}
			if onAir > deafAfter && !rx.heard() {
				return result, errNoCoverage
			}
			if !sent.IsZero() && min(time.Since(sent), time.Since(rx.Stats().ProgressAt)) > stuckAfter {
				return result, errRepairStuck
			}
		}
	}
}

// answerProbe shows the server whether multicast reaches this client. Repair is
// off, so the object can come no other way.
func (l *listener) answerProbe(ctx context.Context, probe *wire.MBMS) {
	ctx, cancel := context.WithTimeout(ctx, probeTime)
	defer cancel()
	answer := func(heard []byte) error {
		return l.client.call(ctx, http.MethodPost, "/coverage", protocol.Coverage{ContentURI: probe.ContentURI, Heard: heard}, nil)
	}
	rx, err := l.tune(ctx, probe, receiver.Config{NoRepair: true, MaxFileSize: maxProbe})
	if err != nil {
		l.Logger.Info("cannot join an MBMS session", "error", err)
		_ = answer(nil) // so that the server does not wait
		return
	}
	defer rx.discard()
	var result receiver.Result
	var secret []byte
	if err = answer(nil); err == nil {
		result, err = rx.await(ctx, nil)
	}
	if err == nil {
		secret, err = os.ReadFile(result.Path)
	}
	if err == nil {
		err = answer(secret)
	}
	l.Logger.Debug("coverage probe", "heard", secret != nil, "error", err)
}
