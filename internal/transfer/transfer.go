// Package transfer is the work behind the send command: it sends files and trees
// as one FLUTE session, serves their repair, and waits for the receivers' word.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/sender"
)

// Config describes a transfer.
type Config struct {
	Session  sender.Config // less what concerns repair and numbering, and OnEvent
	Describe sender.Options
	Rounds   int
	Interval time.Duration
	BaseURL  string // of the Content-Locations; file:/// by default
	MirrorAt string // base URL of a web server that has the files too

	// Listener, if set, serves repair, reports and the announcement.
	Listener net.Listener
	Source   netip.Addr // of the datagrams
	Rate     int64      // for the announcement
	TTL      int
	Budget   float64       // of multicast repair, as a share of each file
	WaitFor  int           // receivers that must confirm every file
	Patience time.Duration // without a request for repair or a confirmation, after the last round

	// OnFile is called, one call at a time, when a file's first round has left or it has failed.
	OnFile func(File)
}

// File is one file's outcome at the sender.
type File struct {
	Path string
	flute.File
	Err error // if set, only Location is, and Path during the first round
}

// Summary is a transfer's outcome.
type Summary struct {
	Sent, Failed int
	Bytes        int64 // in the files sent
	sender.Stats
	UnicastBytes int64
	Elapsed      time.Duration
	Receivers    []Receiver
}

// Transfer is one run of the send command.
type Transfer struct {
	cfg     Config
	inputs  *Inputs
	session *sender.Session
	tally   *tally
	repair  *repairService
	room    chan struct{} // a file has been sent

	mu      sync.Mutex
	queued  map[string]File // by location, until their first round is over
	summary Summary
}

// New checks the configuration. From here on, the Listener is the Transfer's to close.
func New(inputs *Inputs, cfg Config) (_ *Transfer, err error) {
	t := &Transfer{cfg: cfg, inputs: inputs, room: make(chan struct{}, 1), queued: map[string]File{}}
	cfg.Session.OnEvent, cfg.Session.Forget = t.onEvent, cfg.Listener == nil
	if cfg.Listener != nil {
		cfg.Session.RepairURL, cfg.Session.Beacon, cfg.Session.Archive = advertise(cfg.Listener, cfg.Source), true, cfg.Rounds == 1
	}
	if t.session, err = sender.New(cfg.Session); err != nil {
		if cfg.Listener != nil {
			cfg.Listener.Close()
		}
		return nil, err
	}
	if cfg.Listener != nil {
		t.tally = newTally(t.session)
		t.repair = newRepairService(&cfg, t.session, t.tally)
	}
	return t, nil
}

// AnnouncementURL returns where the session is announced, if anywhere.
func (t *Transfer) AnnouncementURL() string {
	if t.repair == nil {
		return ""
	}
	return t.repair.base + announcementPath
}

// Stats returns what has been multicast so far.
func (t *Transfer) Stats() sender.Stats { return t.session.Stats() }

var errEnough = errors.New("every receiver has every file")

// Run sends the files. The summary holds also after an error.
func (t *Transfer) Run(ctx context.Context) (Summary, error) {
	start := time.Now()
	defer t.session.Close()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var tasks sync.WaitGroup
	if t.repair != nil {
		tasks.Go(func() {
			if err := t.repair.serve(); err != nil {
				stop(err)
			}
		})
	}
	tasks.Go(func() {
		t.feed(ctx)
		if t.repair != nil {
			t.linger(ctx)
		}
		if t.repair != nil && t.session.Pending() > 0 {
			stop(errEnough)
		}
		t.session.Finish()
	})
	err := t.session.Run(ctx)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	stop(nil)
	if t.repair != nil {
		t.repair.close()
	}
	tasks.Wait()
	if errors.Is(err, errEnough) { // they did not need the rest of the repair symbols
		for _, location := range slices.Sorted(maps.Keys(t.queued)) {
			t.finished(t.queued[location])
		}
	}

	s := t.summary
	s.Stats, s.Elapsed = t.session.Stats(), time.Since(start)
	if t.repair != nil {
		s.UnicastBytes, s.Receivers = int64(t.repair.server.Stats().UnicastBytes), t.tally.receivers(t.expected)
	}
	return s, t.verdict(&s, err)
}

// expected yields the files that were queued and did not fail, once sending is over.
func (t *Transfer) expected(yield func(flute.File) bool) {
	for page, cursor := t.session.Sent(0, partFiles); len(page) > 0; page, cursor = t.session.Sent(cursor, partFiles) {
		for _, f := range page {
			if _, queued := t.queued[f.Location]; !queued && !yield(f) {
				return
			}
		}
	}
	for _, location := range slices.Sorted(maps.Keys(t.queued)) {
		if !yield(t.queued[location].File) {
			return
		}
	}
}

func (t *Transfer) verdict(s *Summary, err error) error {
	interrupted := errors.Is(err, context.Canceled)
	switch {
	case err != nil && !interrupted && !errors.Is(err, errEnough):
		return err
	case s.Failed > 0:
		return fmt.Errorf("%d of %d files could not be sent", s.Failed, s.Failed+s.Sent)
	case interrupted && s.Sent < t.inputs.Files:
		return fmt.Errorf("interrupted after %d of %d files", s.Sent, t.inputs.Files)
	case t.cfg.WaitFor > 0 && t.tally.complete() < t.cfg.WaitFor:
		return t.tally.shortfall(t.cfg.WaitFor, t.expected)
	}
	return nil
}

// Files go to the session in parts, so that sending starts while later ones are still being hashed.
const (
	partFiles  = 512
	partBytes  = 32 << 20
	maxPending = 4 * partFiles
)

func (t *Transfer) feed(ctx context.Context) {
	t.cfg.Describe.Context = ctx
	var objects []sender.Object
	var paths []string
	var bytes int64
	var weight float64
	flush := func() {
		t.add(objects, paths, min(weight/t.inputs.weight, 1))
		objects, paths, bytes, weight = objects[:0], paths[:0], 0, 0
	}
	for e := range t.inputs.walk(func(string, string) {}) {
		// Repeats go in rounds over all the files, so then all must be queued.
		for t.cfg.Rounds == 1 && t.session.Pending() > maxPending && ctx.Err() == nil {
			select {
			case <-t.room:
			case <-ctx.Done():
			}
		}
		if ctx.Err() != nil {
			return
		}
		o, err := t.describe(e)
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			t.finished(File{Path: e.path, File: flute.File{Location: t.location(e.name)}, Err: err})
			continue
		}
		objects, paths, bytes, weight = append(objects, o), append(paths, e.path), bytes+o.Size, weight+e.weight()
		if len(objects) >= partFiles || bytes >= partBytes {
			flush()
		}
	}
	flush()
}

func (t *Transfer) location(name string) string {
	if t.cfg.BaseURL == "" {
		return flute.FileLocation(name)
	}
	return repairwire.Under(t.cfg.BaseURL, name)
}

func (t *Transfer) describe(e entry) (sender.Object, error) {
	if e.err != nil {
		return sender.Object{}, e.err
	}
	location := t.location(e.name)
	if _, err := flute.LocationPath(location); err != nil {
		return sender.Object{}, err
	}
	o, err := sender.Describe(e.path, location, t.cfg.Describe)
	o.Rounds, o.Interval = t.cfg.Rounds, t.cfg.Interval
	if t.cfg.MirrorAt != "" {
		o.AlternateURL = repairwire.Under(t.cfg.MirrorAt, e.name)
	}
	return o, err
}

// add queues a part. One file that the code cannot carry does not stop the others.
func (t *Transfer) add(objects []sender.Object, paths []string, share float64) {
	if len(objects) == 0 {
		return
	}
	t.mu.Lock()
	files, err := t.session.AddPart(share, objects...)
	for i, f := range files {
		t.queued[f.Location] = File{Path: paths[i], File: f}
	}
	if t.tally != nil {
		t.tally.expect(len(files))
	}
	t.mu.Unlock()
	if err != nil && len(objects) == 1 {
		t.finished(File{Path: paths[0], File: flute.File{Location: objects[0].Location}, Err: err})
		return
	}
	for i := len(files); i < len(objects); i++ {
		t.add(objects[i:i+1], paths[i:i+1], share/float64(len(objects)))
	}
}

func (t *Transfer) onEvent(e sender.Event) {
	if e.Kind == sender.Failed || e.Kind == sender.RoundSent && e.Round == 1 {
		t.mu.Lock()
		f, first := t.queued[e.Location]
		delete(t.queued, e.Location)
		if !first { // it was counted after its first round
			t.summary.Sent--
		}
		t.mu.Unlock()
		f.Location, f.Err = e.Location, e.Err
		t.finished(f)
	}
	if e.Kind == sender.Failed && t.tally != nil {
		t.tally.withdraw(e.TOI)
	}
	if e.Kind == sender.Failed || e.Kind == sender.Sent {
		select {
		case t.room <- struct{}{}:
		default:
		}
	}
}

func (t *Transfer) finished(f File) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.Err != nil {
		t.summary.Failed++
	} else {
		t.summary.Sent++
		t.summary.Bytes += f.ContentLength
	}
	if t.cfg.OnFile != nil {
		t.cfg.OnFile(f)
	}
}

// linger returns when enough receivers have everything, or all is sent and nobody has needed anything for a while.
func (t *Transfer) linger(ctx context.Context) {
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()
	var last uint64
	for activeAt := time.Now(); t.cfg.WaitFor == 0 || t.tally.complete() < t.cfg.WaitFor; {
		if activity := t.repair.activity(); activity != last || t.session.Pending() > 0 {
			last, activeAt = activity, time.Now()
		} else if time.Since(activeAt) >= t.cfg.Patience {
			return
		}
		select {
		case <-ticker.C:
		case <-t.tally.changed:
		case <-ctx.Done():
			return
		}
	}
}
