package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"mime"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/klauspost/compress/gzip"

	"example.com/flutecast/internal/blockdev"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/sparse"
	"example.com/flutecast/internal/trust"
)

// Options says how Describe prepares a file.
type Options struct {
	MD5, SHA256 bool
	Gzip        bool // a file that does not shrink is left as it is
	Key         *trust.GroupKey
	Unhashed    bool // leave the digests of a file that is sent as it is to [Session.HoldPart]
	// Dir takes the compressed or encrypted copies. It is the caller's alone, and the caller's to remove.
	Dir string
	// Cache, if set, keeps ciphertexts for later senders. It is on the same disk as Dir.
	Cache  string
	Logger *slog.Logger
	// Context, if set, can end the reading of a long file.
	Context context.Context
}

func (o Options) warn(message string, args ...any) {
	if o.Logger != nil {
		o.Logger.Warn(message, args...)
	}
}

// Describe takes a file's digests, and compresses or encrypts it if asked.
func Describe(name, location string, opts Options) (Object, error) {
	if opts.Dir == "" && (opts.Gzip || opts.Key != nil) {
		return Object{}, errors.New("compression and encryption need a folder for their copies")
	}
	if opts.Key != nil {
		return describeEncrypted(name, location, opts)
	}
	if opts.Gzip {
		o, err := describeCompressed(name, location, opts)
		if !disk.Full(err) {
			return o, err
		}
		opts.warn("no room for a compressed copy, so the file is sent as it is", "file", name, "folder", filepath.Dir(opts.Dir))
	}
	return digest(name, location, opts, io.Discard)
}

// digest describes a file as it is, and copies it to also.
func digest(name, location string, opts Options, also io.Writer) (Object, error) {
	f, err := os.OpenFile(name, os.O_RDONLY|disk.Quick, 0)
	if err != nil {
		return Object{}, err
	}
	defer f.Close()
	info, err := blockdev.Stat(f)
	if err != nil {
		return Object{}, err
	}
	if !info.Mode().IsRegular() {
		return Object{}, fmt.Errorf("%s is not a regular file", name)
	}
	o := Object{Location: location, ContentType: mime.TypeByExtension(path.Ext(location)), Path: name, Size: info.Size(), ModTime: info.ModTime()}
	if opts.Unhashed && !opts.Gzip && opts.Key == nil && o.stamp() != "" {
		return o, nil
	}
	sums := newDigests(opts.MD5, opts.SHA256)
	n, err := disk.Copy(opts.Context, io.MultiWriter(also, sums), sparse.Reader(f, info), o.Size+1)
	if err != nil {
		return Object{}, err
	}
	if n != o.Size {
		return Object{}, fmt.Errorf("%s changed while it was being read", name)
	}
	o.XXH64, o.MD5, o.SHA256 = sums.sums()
	return o, o.version().check(f)
}

var compressors = sync.Pool{New: func() any { return gzip.NewWriter(nil) }}

// digestCompressed is digest with the copy gzipped.
func digestCompressed(name, location string, opts Options, to io.Writer) (Object, error) {
	w := compressors.Get().(*gzip.Writer)
	defer compressors.Put(w)
	w.Reset(to)
	o, err := digest(name, location, opts, w)
	return o, errors.Join(err, w.Close())
}

func describeCompressed(name, location string, opts Options) (Object, error) {
	packed, err := os.CreateTemp(opts.Dir, "gzip-")
	if err != nil {
		return Object{}, err
	}
	o, err := digestCompressed(name, location, opts, packed)
	info, statErr := packed.Stat()
	if err = errors.Join(err, statErr, packed.Close()); err != nil || info.Size() >= o.Size {
		return o, errors.Join(err, os.Remove(packed.Name()))
	}
	o.ContentEncoding, o.ContentLength = "gzip", o.Size
	o.Path, o.Size, o.ModTime = packed.Name(), info.Size(), info.ModTime()
	return o, nil
}
