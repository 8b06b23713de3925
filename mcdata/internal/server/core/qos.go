package core

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/policy"
	"example.com/flutecast/mcdata/wire"
)

// maxReservations is how many one user may hold, and as many again for emergencies.
const maxReservations = 2

type reservationKey struct{ user, transaction string }

type reservation struct {
	expires time.Time
	ctx     context.Context // ends with the reservation
	end     context.CancelFunc
	freed   chan struct{}
	inUse   bool

	emergency bool
	lost      atomic.Pointer[error] // why the network took its bearer away
}

// loss returns the failure of an upload whose bearer is gone (step 7).
func (r *reservation) loss() error {
	if cause := r.lost.Load(); cause != nil {
		return wire.Errorf(wire.Unavailable, "", "%v", *cause)
	}
	return nil
}

// RequestUpload handles an MCData file upload request. A lack of resources is
// an answer, not an error. Group is the one that the file is for, if any.
func (s *Service) RequestUpload(ctx context.Context, u *directory.User, r wire.UploadRequest, group string) (protocol.UploadResponse, error) {
	answer := protocol.UploadResponse{User: u.ID, TransactionID: r.TransactionID}
	err := cmp.Or(need(u, directory.SendFiles), r.Validate(), s.checkUploadAddresses(r))
	if err != nil {
		return answer, err
	}
	urgency, err := s.rankUpload(u, group, wire.Request{Emergency: r.Emergency})
	if err != nil {
		return answer, err
	}
	r.Emergency = urgency == wire.Emergency
	// An emergency does not queue behind a request that waits for the policy system.
	unlock, err := s.lockTransaction(ctx, fmt.Sprintf("upload by %s, emergency %t", u.ID, r.Emergency))
	if err != nil {
		return answer, err
	}
	defer unlock()
	held, err := s.reserve(ctx, reservationKey{u.ID, r.TransactionID}, r)
	if err != nil {
		answer.Reason = err.Error()
	} else {
		answer.Confirmed, answer.Expires = true, held.expires
	}
	return answer, nil
}

func (s *Service) checkUploadAddresses(r wire.UploadRequest) error {
	if _, err := policy.ParseAccess(r.Access); err != nil {
		return wire.Errorf(wire.Invalid, "access", "must be an IP address, with or without a port")
	}
	ours, _ := url.Parse(s.BaseURL())
	if target, err := url.Parse(r.ContentServer); r.ContentServer != ours.Host && (err != nil || !strings.EqualFold(target.Host, ours.Host)) {
		return forbidden("content-server", "the user may upload only to %s", s.BaseURL())
	}
	return nil
}

func (s *Service) reserve(ctx context.Context, key reservationKey, r wire.UploadRequest) (*reservation, error) {
	s.mu.Lock()
	held, count := s.reservations[key], 0
	for otherKey, other := range s.reservations {
		if otherKey.user == key.user && other.emergency == r.Emergency {
			count++
		}
	}
	s.mu.Unlock()
	if held != nil {
		if cause := held.lost.Load(); cause != nil {
			return nil, *cause
		}
		return held, nil
	}
	if count >= maxReservations {
		return nil, wire.Errorf(wire.Unavailable, "", "the user already holds %d reservations", count)
	}
	held = &reservation{emergency: r.Emergency, freed: make(chan struct{})}
	release, err := s.allocate(ctx, key.user, r, func(cause error) { held.lost.Store(&cause) })
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	if first := s.reservations[key]; first != nil { // asked for meanwhile, with the other indicator
		s.mu.Unlock()
		release()
		return first, nil
	}
	held.expires = now().Add(s.Reservation)
	held.ctx, held.end = context.WithDeadline(s.ctx, held.expires)
	s.reservations[key] = held
	s.mu.Unlock()
	s.Go(func(context.Context) {
		<-held.ctx.Done()
		held.end()
		s.mu.Lock()
		delete(s.reservations, key)
		s.mu.Unlock()
		release()
		close(held.freed)
	})
	return held, nil
}

// allocate takes a share at the content server, then the operator's resources.
func (s *Service) allocate(ctx context.Context, user string, r wire.UploadRequest, lost func(error)) (release func(), err error) {
	var taken []func()
	release = func() {
		for _, free := range slices.Backward(taken) {
			free()
		}
	}
	take := func(free func(), failure error) {
		if err = failure; err == nil {
			taken = append(taken, free)
		}
	}
	take(s.Uploads.Reserve(r.Emergency))
	if err == nil && s.Reserver != nil {
		take(s.Reserver.Reserve(ctx, user, r))
	}
	if err == nil && s.Policy != nil {
		take(s.Policy.Reserve(ctx, user, r, lost))
	}
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

var errNoReservation = wire.Errorf(wire.NotFound, "transaction-id", "the user holds no such reservation; it may have timed out")

// CompleteUpload handles a file upload completion status: it frees the resources.
func (s *Service) CompleteUpload(u *directory.User, transaction string, status protocol.UploadStatus) error {
	if status.Status != wire.Completed && status.Status != wire.Failed {
		return wire.Errorf(wire.Invalid, "status", "must be completed or failed")
	}
	s.mu.Lock()
	held := s.reservations[reservationKey{u.ID, transaction}]
	s.mu.Unlock()
	if held == nil {
		return errNoReservation
	}
	held.end()
	<-held.freed
	return nil
}

// shape gives an upload its bandwidth. A reservation covers one upload at a
// time, which goes on as an ordinary one if the reservation expires first, and
// fails if the network takes its bearer away. An urgent one never fails for its reservation.
func (s *Service) shape(ctx context.Context, up UploadData, body io.Reader) (_ io.Reader, done func(), err error) {
	ordinary := s.Uploads.Reader(ctx, body, up.Urgency)
	if up.Reservation == "" {
		return ordinary, func() {}, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.reservations[reservationKey{up.Owner, up.Reservation}]
	urgent := up.Urgency > wire.Normal
	switch {
	case urgent && (held == nil || held.inUse):
		return ordinary, func() {}, nil
	case held == nil:
		return nil, nil, errNoReservation
	case held.inUse:
		return nil, nil, wire.Errorf(wire.Conflict, "transaction-id", "another upload is using this reservation")
	case !urgent:
		if err := held.loss(); err != nil {
			return nil, nil, err
		}
		body, ordinary = bearerReader{body, held}, bearerReader{ordinary, held}
	}
	held.inUse = true
	protected, finish := context.WithCancel(held.ctx)
	context.AfterFunc(protected, s.Uploads.Protect())
	if urgent {
		body = ordinary // its rank gives it more than the reservation would
	}
	return &switchingReader{protected, body, ordinary}, func() {
		finish()
		s.mu.Lock()
		defer s.mu.Unlock()
		held.inUse = false
	}, nil
}

// bearerReader fails once its reservation's bearer is lost.
type bearerReader struct {
	io.Reader
	held *reservation
}

func (r bearerReader) Read(p []byte) (int, error) {
	if err := r.held.loss(); err != nil {
		return 0, err
	}
	n, err := r.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // io.EOF is never wrapped
		err = cmp.Or(r.held.loss(), err) // the cause of a stall
	}
	return n, err
}

type switchingReader struct {
	until         context.Context
	before, after io.Reader
}

func (r *switchingReader) Read(p []byte) (int, error) {
	if r.until.Err() == nil {
		return r.before.Read(p)
	}
	return r.after.Read(p)
}
