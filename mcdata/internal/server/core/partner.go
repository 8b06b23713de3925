package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

const (
	// maxForwarding transfers run at once to a partner, so that one large file
	// does not hold up requests and reports.
	maxForwarding = 8
	maxRetryWait  = 10 * time.Second
)

// PartnerLink is the transport to other MCData systems. A refusal is a *wire.Error.
type PartnerLink interface {
	Request(ctx context.Context, p *directory.Partner, r wire.Request) error
	Report(ctx context.Context, p *directory.Partner, r wire.Report) error
	// Fetch reads a file from the partner's content server with the rights of one of our users.
	Fetch(ctx context.Context, p *directory.Partner, user, file string) (io.ReadCloser, error)
}

var (
	errNotFromPartners = wire.Errorf(wire.Invalid, "kind", "only fd and sds requests pass between partner systems")
	errNotForPartners  = wire.Errorf(wire.Invalid, "kind",
		"a partner's user can get files, and short data that fits the signalling plane, but no session or short data on the media plane")
)

func crossesSystems(k wire.Kind) bool { return k == wire.FD || k == wire.SDS }

// forwardUpload passes on a file that came on the media plane as FD using HTTP,
// if it is for a partner's user.
func (s *Service) forwardUpload(tx *store.Tx, t *store.Transaction) error {
	r := t.Request
	p := s.Directory.PartnerOf(r.To)
	if p == nil || t.Expired {
		return nil
	}
	r.Kind, r.Via, r.SDP, r.Priority = wire.FD, wire.ViaHTTP, "", 0
	return s.enqueue(tx, p, store.Outgoing{Request: &r}, r.Time.Add(s.Expiry))
}

// fetchOffered copies the file of a partner's request. It is always fetched
// from the partner's configured address, whatever host the reference names.
func (s *Service) fetchOffered(ctx context.Context, p *directory.Partner, t *Transaction) error {
	r := &t.Request
	id, ok := fileID("", FilesPath+path.Base(r.Content.URL))
	if !ok {
		return errNoFile
	}
	if reason := directory.Barred(s.Directory.User(r.To), r); reason != "" {
		return forbidden("to", "%s", reason)
	}
	return s.copyFile(ctx, p, r.To, id, t)
}

// fetchNamed copies a file that one of our users names on a partner's content server.
func (s *Service) fetchNamed(ctx context.Context, t *Transaction) error {
	for _, p := range s.Directory.Partners {
		if id, ok := fileID(p.URL, t.Request.Content.URL); ok {
			return s.copyFile(ctx, p, t.Request.From, id, t)
		}
	}
	return forbidden("content.url", "must name a file on this content server, under %s, or on a partner's", s.BaseURL+FilesPath)
}

func (s *Service) copyFile(ctx context.Context, p *directory.Partner, reader, id string, t *Transaction) error {
	r := &t.Request
	if r.Content.Size > t.MaxSize {
		return protocol.TooLarge(t.MaxSize)
	}
	body, err := s.Partners.Fetch(ctx, p, reader, id)
	if err == nil {
		defer body.Close()
		t.File, err = s.Pool.Put(ctx, content.Description{
			Owner: r.From, Name: r.Content.Name, Type: r.Content.Type, Size: -1, SHA256: r.Content.SHA256,
			Limit: t.MaxSize, Emergency: t.Priority == Emergency,
		}, body)
	}
	if t.copied = err == nil; err != nil && !refused(err) {
		return wire.Errorf(wire.Unavailable, "content.url", "fetching from partner %s: %v", p.Domain, err)
	}
	return err
}

// refused reports whether trying again cannot help.
func refused(err error) bool {
	e, ok := errors.AsType[*wire.Error](err)
	return ok && e.Code != wire.Unavailable
}

func (s *Service) enqueue(tx *store.Tx, p *directory.Partner, o store.Outgoing, expires time.Time) error {
	tx.After(func() {
		select {
		case s.outboxes[p.Domain] <- struct{}{}:
		default:
		}
	})
	return tx.Enqueue(p.Domain, o, expires)
}

// forward empties a partner's outbox. The messages of one transaction keep their order.
func (s *Service) forward(ctx context.Context, p *directory.Partner) {
	running, finished := map[string]bool{}, make(chan string, maxForwarding)
	for {
		waiting, err := s.Store.Outbox(p.Domain, 8*maxForwarding)
		s.logFailure("reading the outbox", err)
		for _, o := range waiting {
			if id := transactionOf(o); !running[id] && len(running) < maxForwarding {
				running[id] = true
				s.Go(func(ctx context.Context) {
					s.handOver(ctx, p, o)
					finished <- id
				})
			}
		}
		select {
		case id := <-finished:
			delete(running, id)
		case <-s.outboxes[p.Domain]:
		case <-ctx.Done():
			return
		}
	}
}

func transactionOf(o store.Outgoing) string {
	if o.Request != nil {
		return o.Request.TransactionID
	}
	return o.Report.TransactionID
}

// handOver returns when the partner has taken or refused the message, or after
// some failed attempts, which leave it in the outbox.
func (s *Service) handOver(ctx context.Context, p *directory.Partner, o store.Outgoing) {
	for wait := 100 * time.Millisecond; ; wait *= 2 {
		var err error
		if o.Request != nil {
			err = s.Partners.Request(ctx, p, *o.Request)
		} else {
			err = s.Partners.Report(ctx, p, *o.Report)
		}
		if err == nil || refused(err) {
			s.settle(ctx, p, o, err)
			return
		}
		if ctx.Err() == nil {
			s.Logger.Warn("cannot reach a partner; trying again", "partner", p.Domain, "error", err)
		}
		select {
		case <-time.After(min(wait, maxRetryWait)):
		case <-ctx.Done():
		}
		if wait > maxRetryWait || ctx.Err() != nil {
			return
		}
	}
}

func (s *Service) settle(ctx context.Context, p *directory.Partner, o store.Outgoing, refusal error) {
	if refusal != nil {
		s.Logger.Warn("a partner refused", "partner", p.Domain, "transaction", transactionOf(o), "error", refusal)
	}
	if refusal != nil && o.Request != nil {
		s.logFailure("storing a partner's refusal", s.Record(ctx, wire.Report{
			TransactionID: o.Request.TransactionID, User: o.Request.To, Status: wire.Failed,
			Reason: fmt.Sprintf("partner %.50s refused: %.200s", p.Domain, refusal),
		}))
	}
	s.logFailure("updating the outbox", s.Store.Write(ctx, func(tx *store.Tx) error { return tx.Dequeue(o.Seq) }))
}
