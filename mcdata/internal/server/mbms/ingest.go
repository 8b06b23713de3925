package mbms

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"time"

	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

// object is what goes on the air. Its name says nothing of the file.
type object struct {
	name    string
	data    io.ReaderAt
	size    int64
	source  string // where the BM-SC pulls, if not from the MCData server
	expires time.Time
}

func newObject() *object { return &object{name: rand.Text()} }

func (o *object) uri() string { return contentBase + o.name }

func (o *object) reader() *io.SectionReader { return io.NewSectionReader(o.data, 0, o.size) }

func (o *object) describe(br *bearer) *wire.MBMS {
	return &wire.MBMS{ServiceID: br.service.ServiceID, ContentURI: o.uri(), Announcement: br.announcement}
}

func (b *Broadcaster) signed(path string, expires time.Time) string {
	return b.core.BaseURL() + path + "?" + b.Signer.Query(path, expires)
}

// ingest hands an object to the BM-SC, which sends it at once. The caller must
// call withdraw, also after an error.
func (b *Broadcaster) ingest(ctx context.Context, br *bearer, o *object) error {
	if b.Flow == Push {
		return b.push(ctx, br, o)
	}
	if o.source == "" {
		b.mu.Lock()
		b.objects[o.name] = o
		b.mu.Unlock()
	}
	entry := xmb.File{URL: b.signed(cmp.Or(o.source, ObjectsPath+o.name), o.expires), DisplayURL: o.uri(), Size: o.size}
	if o.source != "" {
		entry.URL += "&object=" + o.name // tells the notifications on two broadcasts of one file apart
	}
	return b.editList(ctx, br, func(list []xmb.File) []xmb.File { return append(list, entry) })
}

// push gives up on a BM-SC that stops reading or does not answer.
func (b *Broadcaster) push(ctx context.Context, br *bearer, o *object) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	body := watchedReader{o.reader(), time.AfterFunc(ingestStall, cancel)}
	defer body.stalled.Stop()
	return b.BMSC.Push(ctx, br.pushURL, xmb.Upload{Name: o.name, Body: body, Size: o.size, ContentType: "application/octet-stream"})
}

type watchedReader struct {
	io.Reader
	stalled *time.Timer
}

func (w watchedReader) Read(p []byte) (int, error) {
	w.stalled.Reset(ingestStall)
	return w.Reader.Read(p)
}

func (b *Broadcaster) editList(ctx context.Context, br *bearer, edit func([]xmb.File) []xmb.File) error {
	br.files.mu.Lock()
	defer br.files.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	br.files.entries = edit(br.files.entries)
	patch := xmb.Session{Files: &xmb.FilesSession{FileList: append([]xmb.File{}, br.files.entries...)}}
	_, err := b.BMSC.PatchSession(ctx, br.service.ID, br.session, patch)
	return err
}

// withdraw takes an object off a session that lives on.
func (b *Broadcaster) withdraw(ctx context.Context, br *bearer, o *object) {
	b.mu.Lock()
	delete(b.objects, o.name)
	b.mu.Unlock()
	if br.standing == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var err error
	switch {
	case b.Flow == Push && br.extended:
		err = b.BMSC.Cancel(ctx, br.pushURL, o.name)
	case b.Flow != Push: // standard xMB cannot take back a pushed file
		err = b.editList(ctx, br, func(list []xmb.File) []xmb.File {
			return slices.DeleteFunc(list, func(f xmb.File) bool { return f.DisplayURL == o.uri() })
		})
	}
	if err != nil {
		b.core.Logger.Debug("cannot withdraw an object from the BM-SC", "error", err)
	}
}

// status asks the BM-SC how far an object has come. Standard xMB does not list
// pushed files, and the answer is then empty for as long as the session is active.
func (b *Broadcaster) status(ctx context.Context, br *bearer, o *object) (xmb.FileStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var files []xmb.File
	var err error
	if b.Flow == Push && br.extended {
		files, err = b.BMSC.Files(ctx, br.service.ID, br.session)
	} else {
		var session xmb.Session
		session, err = b.BMSC.Session(ctx, br.service.ID, br.session)
		if err == nil && session.State == xmb.StateIdle {
			err = errors.New("the MBMS session has stopped")
		}
		if b.Flow == Push {
			return "", err
		}
		files = cmp.Or(session.Files, &xmb.FilesSession{}).FileList
	}
	i := slices.IndexFunc(files, func(f xmb.File) bool { return f.DisplayURL == o.uri() })
	switch {
	case err != nil:
		return "", err
	case i < 0:
		return "", errors.New("the BM-SC no longer lists the file")
	case files[i].Error != "":
		return "", errors.New(files[i].Error)
	}
	return files[i].Status, nil
}
