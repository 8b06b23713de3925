package tree

import (
	"path"
	"path/filepath"
	"strings"
	"sync"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
)

// Lister makes the listing of a transfer, as its trees are walked. It is safe
// for concurrent use, and a nil one does nothing.
type Lister struct {
	locate func(name string) string
	opts   Options

	mu       sync.Mutex
	writer   *listing.Writer
	terms    listing.Terms
	metadata map[string]*listing.Metadata // by location, until the file is sent
	failed   bool
}

// NewLister returns a Lister for in. locate gives the location of a name.
func (in *Inputs) NewLister(locate func(name string) string) *Lister {
	base, _ := flute.LocationPath(locate("x")) // with a base that is refused, each file fails
	return &Lister{
		locate: locate, opts: in.opts, writer: listing.NewWriter(), metadata: map[string]*listing.Metadata{},
		terms: listing.Terms{Archive: in.opts.Archive, Delete: in.opts.Delete, Base: strings.TrimSuffix(base, "x")},
	}
}

func (l *Lister) add(e *Entry) {
	name := path.Clean("/" + e.Name)[1:]
	if l == nil || e.Err != nil || e.info == nil || name == "" {
		return
	}
	entry := listing.Entry{Kind: e.kind, Path: l.terms.Base + name, Depth: len(e.folders), Target: filepath.ToSlash(e.target)}
	if l.opts.Archive {
		entry.Mode, entry.ModTime = e.mode(), e.info.ModTime()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writer.Add(entry); l.opts.Archive && e.kind == listing.File {
		named := min(len(e.folders), strings.Count(name, "/")) // FOLDER/. is not among them
		l.metadata[l.locate(e.Name)] = &listing.Metadata{Mode: entry.Mode, ModTime: entry.ModTime, Folders: e.folders[len(e.folders)-named:]}
	}
}

// Metadata returns that of a file which is being queued, or nil.
func (l *Lister) Metadata(f *flute.File) *listing.Metadata {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.terms.Began.IsZero() {
		l.terms.Began = f.SignedAt
	}
	return l.metadata[f.Location]
}

// Finished notes that a file has been sent, or that something could not be.
func (l *Lister) Finished(location string, err error) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if delete(l.metadata, location); err == nil {
		return
	}
	l.failed = true
	if path, err := flute.LocationPath(location); err == nil {
		l.writer.Add(listing.Entry{Kind: listing.Unsent, Path: path})
	}
}

// Close returns the listing's parts.
func (l *Lister) Close() ([]listing.Part, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.terms.Delete && l.failed { // what could not be read would look as if it were gone
		l.terms.Delete = false
		l.opts.Logger.Warn("not everything could be read, so receivers are not told to delete anything")
	}
	if l.terms.Delete {
		l.terms.Exclude = l.opts.Exclude
	}
	return l.writer.Close(l.terms)
}
