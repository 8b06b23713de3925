package core

import (
	"context"
	"errors"
	"io"
	"path"
	"slices"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// PartnerLink is the transport to other MCData systems. A refusal is a *wire.Error.
type PartnerLink interface {
	Request(ctx context.Context, p *directory.Partner, r wire.Request) (wire.Receipt, error)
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
	r := overHTTP(t.Request)
	p := s.Directory().PartnerOf(r.To)
	if p == nil || t.Expired {
		return nil
	}
	return s.enqueue(tx, p, &r, store.Outgoing{Request: &r}, r.Time.Add(s.Expiry))
}

func overHTTP(r wire.Request) wire.Request {
	r.Kind, r.Via, r.SDP = wire.FD, wire.ViaHTTP, ""
	return r
}

// fetchOffered copies the file of a partner's request. It is always fetched
// from the partner's configured address, whatever host the reference names.
func (s *Service) fetchOffered(ctx context.Context, p *directory.Partner, t *Transaction) error {
	r := &t.Request
	id, ok := fileID("", FilesPath+path.Base(r.Content.URL))
	if !ok {
		return errNoFile
	}
	if err := MayReceive(t.directory, r.To, r); err != nil {
		return err
	}
	return s.copyFile(ctx, p, r.To, id, t)
}

// fetchNamed copies a file that one of our users names on a partner's content server.
func (s *Service) fetchNamed(ctx context.Context, t *Transaction) error {
	for _, p := range s.Directory().Partners {
		if id, ok := fileID(p.URL, t.Request.Content.URL); ok {
			return s.copyFile(ctx, p, t.Request.From, id, t)
		}
	}
	return forbidden("content.url", "must name a file on this content server, under %s, or on a partner's", s.BaseURL()+FilesPath)
}

func (s *Service) copyFile(ctx context.Context, p *directory.Partner, reader, id string, t *Transaction) error {
	r := &t.Request
	if r.Content.Size > t.MaxSize {
		return protocol.TooLarge(t.MaxSize)
	}
	body, err := s.Partners.Fetch(ctx, p, reader, id)
	if final(err) {
		return err
	}
	if err == nil {
		defer body.Close()
		t.File, err = s.Pool.Put(ctx, content.Description{
			Owner: r.From, Name: r.Content.Name, Type: r.Content.Type, Size: -1, SHA256: r.Content.SHA256,
			Limit: t.MaxSize, Urgency: r.Urgency(),
		}, s.Uploads.Reader(ctx, body, r.Urgency()))
		if t.copied = err == nil; t.copied || refused(err) {
			return err
		}
	}
	if errors.Is(database.Conceal(err), database.ErrConcealed) { // no fault of the partner's
		return err
	}
	return wire.Errorf(wire.Unavailable, "content.url", "fetching from partner %s: %v", p.Domain, err)
}

// final reports whether a partner has refused the request or report itself. Any
// other refusal may pass: a full pool, a token that is being changed, a domain
// that is not configured yet, or a proxy's page in place of the server.
func final(err error) bool {
	e, ok := errors.AsType[*wire.Error](err)
	if !ok || e.Code == wire.Unavailable || e.Code == wire.Full || e.Code == wire.Unauthenticated {
		return false
	}
	return !slices.Contains([]string{"", "from", "user", rest.HeaderUser}, e.Element)
}
