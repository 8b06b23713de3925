package policy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"example.com/flutecast/mcdata/internal/server/store"
)

// upload is the life of one reservation at the policy system.
type upload struct {
	*Reserver
	life      context.Context // ends with the reservation
	log       *slog.Logger
	flow      Flow
	emergency bool
}

// ordinary asks once. Outcome takes the answer, and lost a failure after a grant.
func (u *upload) ordinary(outcome chan<- error, lost func(error)) {
	fail := func(err error) { outcome <- err }
	if err := u.hold(func() { outcome <- nil; fail = lost }); err != nil {
		u.log.Warn("an upload has no network resources", "reason", err)
		fail(err)
	}
}

// insist asks for as long as the emergency's upload lasts, unless the refusal is final.
func (u *upload) insist() {
	for wait := minRetry; u.life.Err() == nil; wait = min(2*wait, maxRetry) {
		err := u.hold(func() {})
		refusal, refused := errors.AsType[*Refusal](err)
		final := refused && !refusal.Temporary
		if err != nil && (final || wait == minRetry) {
			u.log.Warn("an emergency upload goes on without network resources", "reason", err)
		}
		if final {
			return
		}
		pause(u.life, wait)
	}
}

// hold opens a session, and keeps it until the reservation ends or the bearer is
// lost. Its error is for the user, and so names no address of the operator's.
func (u *upload) hold(granted func()) error {
	ready, cancel := context.WithTimeout(u.life, u.Timeout/2)
	defer cancel()
	if u.System.Ready(ready) != nil {
		u.unanswered.Add(1)
		return errAway // the System has logged why
	}
	u.flow.Server = locate(ready, u.BaseURL(), u.flow.Device.Addr())
	s := store.PolicySession{ID: u.System.NewID(), Interface: u.System.Name(), Created: time.Now()}
	if err := u.save(s); err != nil && !u.emergency {
		return err
	}
	lost := u.track(s.ID)
	asking, cancel := context.WithTimeout(u.ctx, requestTime)
	defer cancel()
	var err error
	s.Peer, err = u.System.Open(asking, s.ID, u.flow)
	if _, refused := errors.AsType[*Refusal](err); refused {
		u.refused.Add(1)
		u.forget(s.ID)
		return err
	}
	defer u.sessions.Go(func() { u.release(s) })
	if err != nil {
		u.unanswered.Add(1)
		u.log.Warn("asking the policy server failed", "error", err)
		return errAway
	}
	if err := u.save(s); err != nil && !u.emergency {
		return err
	}
	if u.granted.Add(1); len(lost) == 0 {
		u.log.Info("the network granted an upload its resources", "device", u.flow.Device.Addr(), "rate", u.flow.Uplink, "priority", u.flow.Priority)
		granted()
	}
	select {
	case cause := <-lost:
		u.lost.Add(1)
		return fmt.Errorf("the network withdrew the upload's resources: %s", cause)
	case <-u.life.Done():
		return nil
	}
}
