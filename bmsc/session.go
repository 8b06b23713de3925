package bmsc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

// defaultPeriod, in seconds, is the standard's default both for the wait until a
// session starts and for its length.
const defaultPeriod = 3600

// session is one xMB session. Its methods need mu, unless they take it. Its own
// goroutine, run, follows the clock and the sender's events.
type session struct {
	server               *Server
	service              *service
	id                   int
	provider             string
	pushPath, publicPath string

	ctx     context.Context //nolint:containedctx // the session's lifetime
	cancel  context.CancelFunc
	wake    chan struct{}
	stopped <-chan struct{}
	workers sync.WaitGroup // downloads

	numbering   atomic.Pointer[store.Numbering]
	withholding atomic.Bool            // a passing fault keeps a file from the sender, which would deny having it
	period      atomic.Pointer[period] // lets the service's other sessions read it
	public      atomic.Pointer[public] // lets receivers be served without mu
	cancelled   cancellations          // has its own lock

	mu        sync.Mutex
	gone      bool
	record    store.Session
	delivery  delivery
	source    netip.Addr
	announced announce.Service
	url       string    // the server's, as announced
	channel   *channel  // nil until it is configured, after it has lingered, and while the network is down
	retryAt   time.Time // of a channel that failed; zero if it has not
	files     map[string]*file
	sequence  int64
	backlog   load
	garbage   []string  // blobs to remove once the database no longer names them
	sweepAt   time.Time // when a file is next due to be released; zero if none is
	pulls     pullQueue
	refills   refillQueue
	manifest  manifestWatch
	reports   reportState
	suspects  []*file // whose copies are to be verified; the first is being read
	tallies   tallyState
	sealed    bool            // it was closed at the last sweep
	counters  status.Counters // but for those of the open channel
}

func (v *service) newSession(record store.Session) (*session, error) {
	n := &session{
		server: v.server, service: v, id: record.ID, provider: v.provider, record: record,
		pushPath: pushPath + record.PushKey, publicPath: publicPath + record.PublicKey,
		wake: make(chan struct{}, 1), files: map[string]*file{}, url: v.server.airURL(),
	}
	var err error
	if n.delivery, err = v.server.resolve(&record); err != nil {
		return nil, err
	}
	// If this fails, so will the channel, which then says why and tries again.
	n.source, _ = v.server.probe(n.delivery.Group.Addr(), v.server.tunnelOf(n.delivery.wire))
	n.numbering.Store(&record.Numbering)
	n.period.Store(periodOf(record.Settings))
	n.public.Store(&public{})
	n.ctx, n.cancel = context.WithCancel(v.server.ctx)
	return n, nil
}

func (n *session) start() {
	n.mu.Lock()
	defer n.unlock()
	n.followSettings()
	for _, f := range n.files {
		if !n.finished(f) && n.server.cache == nil { // it may have lain on the disk for long; a cache checks its own
			n.suspect(f)
		}
	}
	n.stopped = n.server.spawn(n.run)
}

// locked runs work under mu, with the session brought up to date first.
func (n *session) locked(work func() error) error {
	n.mu.Lock()
	defer n.unlock()
	switch {
	case n.gone:
		return noSuch("session", n.id)
	case n.ctx.Err() != nil:
		return store.ErrClosed
	}
	n.takeEvents()
	return work()
}

// unlock also removes the garbage, which can take long.
func (n *session) unlock() {
	garbage := n.garbage
	n.garbage = nil
	n.mu.Unlock()
	if len(garbage) == 0 {
		return
	}
	// A database that cannot be written may be waiting for this very room.
	if err := n.server.store.Flush(); !errors.Is(err, store.ErrClosed) {
		n.server.removeBlobs(err == nil, garbage...)
	}
}

// removeBlobs leaves the bucket's objects to a later collection, unless it is sure that no record names them.
func (s *Server) removeBlobs(unnamed bool, blobs ...string) {
	for _, blob := range blobs {
		if unnamed {
			s.cache.Delete(blob)
		}
		if err := s.spool.Remove(blob); err != nil {
			s.cfg.Logger.Warn("a spooled file could not be removed", "error", err)
		}
	}
}

func (n *session) signal() {
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

func (n *session) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for n.ctx.Err() == nil {
		select {
		case <-n.ctx.Done():
		case <-n.wake:
		case <-timer.C:
		}
		_ = n.locked(func() error { // fails only once ctx has ended
			// Session times are on the wall clock, which may be stepped.
			timer.Reset(min(time.Until(n.advance()), time.Minute))
			return nil
		})
	}
	n.mu.Lock()
	n.closeChannel()
	for _, f := range n.files {
		f.pull.stop()
	}
	n.unlock()
	n.workers.Wait()
}

// advance does what the time calls for, and returns when it is next needed.
func (n *session) advance() time.Time {
	now := time.Now()
	if state := n.stateAt(now); state != n.record.State {
		n.enter(state)
	}
	n.tendChannel(now)
	n.tendUnsent(now)
	if !n.sweepAt.IsZero() && !now.Before(n.sweepAt) {
		n.sweep(now)
	}
	n.startRefills()
	n.announceReports(now)

	settings := &n.record.Settings
	next := now.Add(time.Hour)
	for _, t := range []time.Time{
		time.Unix(settings.AnnouncementStart, 0), time.Unix(settings.Start, 0), time.Unix(settings.Stop, 0),
		n.restsAt(), n.retryAt, n.sweepAt, n.reports.due,
	} {
		if t.After(now) && t.Before(next) {
			next = t
		}
	}
	return next
}

func (n *session) stateAt(now time.Time) xmb.SessionState {
	settings := &n.record.Settings
	switch unix := now.Unix(); {
	case n.over(now):
		return xmb.StateIdle
	case unix >= settings.Start && !n.awaitsManifest():
		return xmb.StateActive
	case unix >= settings.Start, n.record.Configured && unix >= settings.AnnouncementStart:
		return xmb.StateAnnounced
	}
	return xmb.StateIdle
}

func (n *session) over(now time.Time) bool {
	return n.record.Settings.Stop != 0 && now.Unix() >= n.record.Settings.Stop
}

// closesAt is when repair ends and the files go. It is zero for an endless session.
func (n *session) closesAt() time.Time {
	if n.record.Settings.Stop == 0 {
		return time.Time{}
	}
	return time.Unix(n.record.Settings.Stop, 0).Add(n.server.cfg.linger())
}

// restsAt is when a stopped session has dealt with its last receivers, and gives up its socket and buffers.
func (n *session) restsAt() time.Time {
	return time.Unix(n.record.Settings.Stop, 0).Add(n.server.cfg.grace())
}

func (n *session) resting(now time.Time) bool { return n.over(now) && !now.Before(n.restsAt()) }

func (n *session) closed(now time.Time) bool { return n.over(now) && !now.Before(n.closesAt()) }

func (n *session) enter(state xmb.SessionState) {
	from, to := n.record.State, state
	switch {
	case from == xmb.StateIdle && to == xmb.StateActive:
		n.notifyState(from, xmb.StateAnnounced)
		from = xmb.StateAnnounced
	case n.over(time.Now()):
		to = xmb.StateTerminated
		n.schedulePulls()
	}
	n.notifyState(from, to)
	n.record.State = state
	n.server.store.UpdateSession(n.record)
	n.listOnSACH()
}

func (n *session) notifyState(from, to xmb.SessionState) {
	n.server.cfg.Logger.Info("session state", "session", n.id, "state", to, "group", n.delivery.Group, "tsi", n.delivery.TSI)
	n.notify(xmb.ClassSession, xmb.SessionStateChange, map[string]string{"from-state": string(from), "to-state": string(to)})
}

func (n *session) notify(class xmb.MessageClass, name xmb.MessageName, extra map[string]string) {
	information := map[string]string{
		"date":   strconv.FormatInt(time.Now().UnixMilli(), 10),
		"source": fmt.Sprintf("%d:%d", n.service.id, n.id),
	}
	maps.Copy(information, extra)
	n.server.store.Notify(n.provider, n.service.id, xmb.Notification{Class: class, Name: name, Information: information})
}

func (n *session) complain(format string, args ...any) {
	n.server.complain(n.provider, n.id, format, args...)
}

func (n *session) use() pool.Use {
	return pool.Use{Channel: n.delivery.Channel, Provider: n.provider, Start: n.record.Settings.Start, Stop: n.record.Settings.Stop}
}

// destroy deletes sessions of one service, whose lock the caller holds. They stay
// locked during commit, so that nothing is stored for them afterwards, and run on
// if it fails. It returns once their goroutines and files are gone.
func destroy(sessions []*session, commit func() error) error {
	for _, n := range sessions {
		n.mu.Lock()
	}
	err := commit()
	if database.Full(err) { // even a deletion needs room, which the files can give
		for _, n := range sessions {
			n.shed()
		}
		err = commit()
	}
	for _, n := range sessions {
		if err == nil {
			n.retire()
		}
		n.unlock()
	}
	if err != nil {
		return err
	}
	for _, n := range sessions {
		<-n.stopped
	}
	return nil
}

// shed removes the files of a session that is to be deleted.
func (n *session) shed() {
	for _, f := range n.files {
		n.drop(f)
	}
	n.server.removeBlobs(false, n.garbage...)
	n.garbage = nil
}

func (n *session) retire() {
	n.gone = true
	n.cancel()
	n.closeChannel()
	if n.record.State != xmb.StateIdle {
		n.notifyState(n.record.State, xmb.StateTerminated)
	}
	n.server.sach.End(n.service.id, n.id, time.Now())
	for _, f := range n.files {
		n.discardBlob(f)
		n.service.paths.Remove(n, f.Location)
	}
	n.server.pool.Release(n.id)
	n.server.unregister(n)
}
