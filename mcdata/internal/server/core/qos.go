package core

import (
	"cmp"
	"context"
	"io"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

// maxReservations is how many one user may hold.
const maxReservations = 2

// Reserver asks an operator's policy system for network resources, as the PCC
// procedures of TS 23.203 do. An error refuses the upload request.
type Reserver interface {
	// Reserve holds resources for user's upload until release is called, once.
	Reserve(ctx context.Context, user string, r wire.UploadRequest) (release func(), err error)
}

type reservationKey struct{ user, transaction string }

type reservation struct {
	expires time.Time
	ctx     context.Context // ends with the reservation
	end     context.CancelFunc
	freed   chan struct{}
	inUse   bool
}

// RequestUpload handles an MCData file upload request. A lack of resources is
// an answer, not an error.
func (s *Service) RequestUpload(ctx context.Context, u *directory.User, r wire.UploadRequest) (protocol.UploadResponse, error) {
	answer := protocol.UploadResponse{User: u.ID, TransactionID: r.TransactionID}
	err := cmp.Or(need(u, directory.SendFiles), r.Validate(), s.checkUploadAddresses(r))
	if err == nil {
		r.Emergency, err = s.inEmergency(u, r.Emergency)
	}
	if err != nil {
		return answer, err
	}
	unlock, err := s.lockTransaction(ctx, "upload by "+u.ID)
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
	_, notAddr := netip.ParseAddr(r.Access)
	if _, notAddrPort := netip.ParseAddrPort(r.Access); notAddr != nil && notAddrPort != nil {
		return wire.Errorf(wire.Invalid, "access", "must be an IP address, with or without a port")
	}
	ours, _ := url.Parse(s.BaseURL)
	if target, err := url.Parse(r.ContentServer); r.ContentServer != ours.Host && (err != nil || !strings.EqualFold(target.Host, ours.Host)) {
		return forbidden("content-server", "the user may upload only to %s", s.BaseURL)
	}
	return nil
}

func (s *Service) reserve(ctx context.Context, key reservationKey, r wire.UploadRequest) (*reservation, error) {
	s.mu.Lock()
	held, count := s.reservations[key], 0
	for other := range s.reservations {
		if other.user == key.user {
			count++
		}
	}
	s.mu.Unlock()
	if held != nil {
		return held, nil
	}
	if count >= maxReservations {
		return nil, wire.Errorf(wire.Unavailable, "", "the user already holds %d reservations", count)
	}
	release, err := s.allocate(ctx, key.user, r)
	if err != nil {
		return nil, err
	}
	held = &reservation{expires: now().Add(s.Reservation), freed: make(chan struct{})}
	held.ctx, held.end = context.WithDeadline(s.ctx, held.expires)
	s.mu.Lock()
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
func (s *Service) allocate(ctx context.Context, user string, r wire.UploadRequest) (release func(), err error) {
	local, err := s.Uploads.Reserve(r.Emergency)
	if err != nil || s.Reserver == nil {
		return local, err
	}
	network, err := s.Reserver.Reserve(ctx, user, r)
	if err != nil {
		local()
		return nil, err
	}
	return func() { network(); local() }, nil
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
// time, which goes on as an ordinary one if the reservation ends first.
func (s *Service) shape(ctx context.Context, up UploadData, body io.Reader) (_ io.Reader, done func(), err error) {
	ordinary := s.Uploads.Ordinary(ctx, body)
	if up.Reservation == "" {
		if up.Emergency {
			return body, s.Uploads.Protect(false), nil
		}
		return ordinary, func() {}, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.reservations[reservationKey{up.Owner, up.Reservation}]
	if held == nil {
		return nil, nil, errNoReservation
	}
	if held.inUse {
		return nil, nil, wire.Errorf(wire.Conflict, "transaction-id", "another upload is using this reservation")
	}
	held.inUse = true
	protected, finish := context.WithCancel(held.ctx)
	context.AfterFunc(protected, s.Uploads.Protect(true))
	return &switchingReader{protected, body, ordinary}, func() {
		finish()
		s.mu.Lock()
		defer s.mu.Unlock()
		held.inUse = false
	}, nil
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
