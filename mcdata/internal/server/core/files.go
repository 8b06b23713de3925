package core

import (
	"cmp"
	"context"
	"io"
	"strings"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// FilesPath is where, under its base URL, a content server keeps files.
const FilesPath = "/mcdata/v1/files/"

// errNoFile does not tell a file that is absent from one that is not the caller's.
var errNoFile = wire.Errorf(wire.NotFound, "content.url", "names no file that the user may read; it may have expired")

// UploadData is an MCData upload data request (7.5.2.1.1).
type UploadData struct {
	content.Description
	Group                    string // the group that the file is meant for, whose size limit then applies
	Emergency, ImminentPeril bool   // the indicators
	Reservation              string // the transaction of a confirmed file upload request
}

// Upload stores a file and returns its content reference.
func (s *Service) Upload(ctx context.Context, u *directory.User, up UploadData, body io.Reader) (*wire.Content, error) {
	urgency, err := s.rankUpload(u, up.Group, wire.Request{Emergency: up.Emergency, ImminentPeril: up.ImminentPeril})
	if err != nil {
		return nil, err
	}
	up.Owner, up.Limit, up.Urgency = u.ID, s.maxFileSize(s.Directory().Group(up.Group)), urgency
	s.clearWay(up.Urgency)
	ctx, stop := s.WhileAllowed(ctx, func(d *directory.Directory) error { return MaySend(d, u.ID, true, up.Group) })
	defer stop()

	body, done, err := s.shape(ctx, up, body)
	if err != nil {
		return nil, err
	}
	defer done()
	f, err := s.Pool.Put(ctx, up.Description, body)
	if err != nil {
		return nil, err
	}
	s.Logger.Info("MCData upload", "user", u.ID, "size", f.Size, "urgency", up.Urgency.String(), "resumed-at", up.Offset, "reserved", up.Reservation != "")
	return s.Reference(f), nil
}

// rankUpload returns the rank that the request which follows an upload will have.
func (s *Service) rankUpload(u *directory.User, group string, indicators wire.Request) (wire.Urgency, error) {
	d := s.Directory()
	t := &Transaction{Group: d.Group(group), Request: indicators}
	err := cmp.Or(MaySend(d, u.ID, true, group), s.markEmergency(u, &t.Request), s.rank(t))
	return t.Request.Urgency(), err
}

// Reference returns a file's content reference.
func (s *Service) Reference(f *store.File) *wire.Content {
	c := f.Content
	c.URL = s.BaseURL() + FilesPath + f.ID
	return &c
}

// StoredFile returns a file that has not expired, whoever asks.
func (s *Service) StoredFile(id string) (*store.File, error) {
	f, err := s.Store.File(id)
	if err == nil && (f == nil || !time.Now().Before(f.Expires)) {
		return nil, errNoFile
	}
	return f, err
}

// Readable returns a file if user uploaded it, or was offered it and may still
// have it. The rank is that of the most urgent such offer.
func (s *Service) Readable(user, id string) (*store.File, wire.Urgency, error) {
	f, err := s.StoredFile(id)
	if err != nil {
		return nil, 0, err
	}
	offers, err := s.Store.Offers(id, user)
	readable, urgency := f.Owner == user, wire.Normal
	for _, t := range offers {
		if s.Directory().Withheld(user, &t.Request) == "" {
			readable, urgency = true, max(urgency, t.Request.Urgency())
		}
	}
	if err != nil || !readable {
		return nil, 0, cmp.Or(err, errNoFile)
	}
	return f, urgency, nil
}

// DeleteFile removes one of the user's own files before it expires.
func (s *Service) DeleteFile(ctx context.Context, u *directory.User, id string) error {
	f, _, err := s.Readable(u.ID, id)
	if err != nil {
		return err
	}
	if f.Owner != u.ID {
		return forbidden("content.url", "only the uploader may delete a file")
	}
	return s.Pool.Remove(ctx, id)
}

// findContent resolves the content reference, and replaces the sender's claims
// about the file with the facts.
func (s *Service) findContent(ctx context.Context, t *Transaction) (err error) {
	r := &t.Request
	claimed := r.Content
	if p := s.Directory().PartnerOf(r.From); p != nil {
		err = s.fetchOffered(ctx, p, t)
	} else if id, ours := fileID(s.BaseURL(), claimed.URL); ours {
		t.File, _, err = s.Readable(r.From, id)
	} else {
		err = s.fetchNamed(ctx, t)
	}
	if err != nil {
		return err
	}
	if claimed.Size != 0 && claimed.Size != t.File.Size {
		return wire.Errorf(wire.Invalid, "content.size", "does not match the file")
	}
	r.Content = s.Reference(t.File)
	r.Content.Name, r.Content.Type = cmp.Or(claimed.Name, t.File.Name), cmp.Or(claimed.Type, t.File.Type)
	return content.CheckDigest(claimed.SHA256, t.File)
}

// fileID returns the ID in a content reference on the server at base.
func fileID(base, reference string) (string, bool) {
	id, ok := strings.CutPrefix(reference, base+FilesPath)
	return id, ok && id != "" && !strings.ContainsFunc(id, func(r rune) bool {
		return (r < 'A' || r > 'Z') && (r < '0' || r > '9')
	})
}

// InEmergency reports whether the user's emergency state is set.
func (s *Service) InEmergency(u *directory.User) (bool, error) { return s.inEmergency(u, false) }
