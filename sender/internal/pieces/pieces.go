// Package pieces turns a pipe, a file or a device into the pieces of a stream, as temporary files.
package pieces

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/klauspost/compress/gzip"

	"example.com/flutecast/internal/blockdev"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/scratch"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender/internal/session"
	"example.com/flutecast/sender/internal/tree"
)

// An interrupt reaches a whole pipeline, and may close the pipe just before it is noticed here.
const interruptGrace = 100 * time.Millisecond

// Piece is ready to send, unless it has an Err.
type Piece struct {
	Object session.Object
	Number uint64
	Span   int64 // bytes of the stream
	Last   bool
	Err    error
}

// Remove deletes the piece's file.
func (p Piece) Remove() {
	_ = os.Remove(p.Object.Path) // or Close does
}

// Source prepares one piece ahead of need.
type Source struct {
	ID     stream.ID
	Size   int64 // -1 if it is not known
	Pieces <-chan Piece

	opts    session.Options
	folder  *scratch.Folder
	file    *os.File // nil for standard input
	info    fs.FileInfo
	stop    context.CancelFunc
	cutting sync.WaitGroup
}

// Name returns what a path is called at the receivers.
func Name(path string) string {
	if path == tree.Stdin {
		return "stdin"
	}
	return filepath.Base(path)
}

// Open starts to read path, or stdin for "-". location is that of the whole stream.
func Open(ctx context.Context, path string, stdin io.Reader, location string, opts session.Options) (_ *Source, err error) {
	pieces := make(chan Piece)
	s := &Source{ID: stream.NewID(), Size: -1, Pieces: pieces, opts: opts}
	ctx, s.stop = context.WithCancel(ctx)
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if path != tree.Stdin {
		if err := s.open(path); err != nil {
			return nil, err
		}
		stdin = s.file
	}
	if s.folder, err = scratch.New(""); err != nil {
		return nil, err
	}
	s.opts.Dir = s.folder.Path
	cutter := stream.NewCutter(ctx, stdin, s.ID, location, s.Size)
	s.cutting.Go(func() {
		for p := (Piece{}); !p.Last && p.Err == nil; {
			if p = s.cut(ctx, cutter); ctx.Err() != nil {
				return
			}
			select {
			case pieces <- p:
			case <-ctx.Done():
				return
			}
		}
	})
	return s, nil
}

func (s *Source) open(path string) (err error) {
	if s.info, err = blockdev.StatPath(path); err != nil {
		return err
	}
	if !s.info.Mode().IsRegular() {
		return fmt.Errorf("%s is neither a file nor a block device; stream a folder or a pipe from standard input, with -", path)
	}
	blockdev.WarnIfInUse(s.opts.Logger, path)
	s.Size = s.info.Size()
	s.file, err = os.Open(path)
	return err
}

func (s *Source) cut(ctx context.Context, cutter *stream.Cutter) Piece {
	p, data, err := cutter.Next(ctx)
	if err != nil {
		return Piece{Err: fmt.Errorf("reading the stream: %w", err)}
	}
	last, end := p.Kind == stream.Last, p.Offset+p.Span
	switch {
	case s.file != nil && (end > s.Size || last && (end < s.Size || s.changed())):
		return Piece{Err: fmt.Errorf("%s changed while it was being read", s.file.Name())}
	case s.file == nil && last:
		select {
		case <-time.After(interruptGrace):
		case <-ctx.Done():
		}
	}
	o, err := s.seal(s.ID.Location(p.Number), strconv.FormatUint(p.Number, 10), data)
	return Piece{Object: o, Number: p.Number, Span: p.Span, Last: last, Err: err}
}

func (s *Source) changed() bool {
	info, err := blockdev.Stat(s.file)
	return err != nil || !info.ModTime().Equal(s.info.ModTime())
}

// Broken returns the piece of this number that says why no more will come.
func (s *Source) Broken(number uint64, reason string) Piece {
	h := stream.Header{ID: s.ID, Kind: stream.Broken, Number: number, Size: -1, Text: reason}
	o, err := s.seal(s.ID.Location(number), "broken", h.Append(nil))
	return Piece{Object: o, Number: number, Err: err}
}

// seal stores a piece as it is to travel. Under a key, no plain text reaches the disk.
func (s *Source) seal(location, name string, data []byte) (o session.Object, err error) {
	path, opts := filepath.Join(s.folder.Path, name), s.opts
	encryption := ""
	if opts.Key == nil {
		err = os.WriteFile(path, data, 0o600)
	} else {
		encryption, err = s.encrypt(path, data)
		opts.Key, opts.Gzip = nil, false
	}
	if err == nil {
		o, err = session.Describe(path, location, opts)
	}
	if err == nil && o.Path != path {
		err = os.Remove(path)
	}
	if disk.Full(err) {
		err = fmt.Errorf("no room for the stream's pieces in %s; TMPDIR can name another folder: %w", os.TempDir(), err)
	}
	o.Encryption = encryption
	return o, err
}

func (s *Source) encrypt(path string, data []byte) (encryption string, err error) {
	f, err := os.Create(path)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	w, err := s.opts.Key.Encrypt(f)
	if err != nil {
		return "", err
	}
	if !s.opts.Gzip {
		_, err = w.Write(data)
		return trust.Age, errors.Join(err, w.Close())
	}
	z := gzip.NewWriter(w)
	_, err = z.Write(data)
	return trust.GzipAge, errors.Join(err, z.Close(), w.Close())
}

// Close stops reading, and removes the pieces.
func (s *Source) Close() {
	s.stop()
	if s.cutting.Wait(); s.file != nil {
		s.file.Close()
	}
	_ = s.folder.Remove() // or the next transfer does
}
