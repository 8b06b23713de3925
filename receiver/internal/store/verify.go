package store

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/unpack"
)

// Try reports what is wrong with a transport object, without storing it.
func (s *Store) Try(d *Description, object io.Reader) error {
	_, err := unpack.Copy(io.Discard, object, &d.File, d.Digest, s.cfg.Key, s.cfg.MaxFileSize)
	return err
}

func (s *Store) checkExisting(j *job) error {
	f, err := s.folder.OpenFile(j.Path)
	if disk.Short(err) {
		return err
	} else if err != nil {
		return errDiffers
	}
	defer f.Close()
	sum := j.Digest.New()
	if j.item.Info, err = f.Stat(); err == nil {
		j.Size, err = io.Copy(sum, f)
	}
	if err != nil || j.Digest.Verify(sum) != nil {
		return errDiffers
	}
	return nil
}

func (s *Store) verifyInPlace(j *job) error {
	c := &j.content
	f, err := s.folder.Work.OpenFile(c.Name, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if j.Size = j.File.OTI.TransferLength; info.Size() < j.Size {
		return unpack.Corruptf("%w", assemble.ErrCut)
	}
	if c.Digest != nil && !c.Untouched(f, info) {
		c.Digest.Reset()
		c.Digested = 0
	}
	if rest := j.Size - c.Digested; c.Digest != nil && rest > 0 {
		if _, err := disk.Copy(context.Background(), c.Digest, io.NewSectionReader(s.Stepping(f, info), c.Digested, rest), rest); err != nil {
			return err
		}
	}
	if err := j.Digest.Verify(c.Digest); err != nil {
		return err
	}
	if err := f.Truncate(j.Size); err != nil {
		return err
	}
	j.item.Temp = c.Name
	j.item.Info, err = f.Stat()
	return err
}

func (s *Store) unpack(j *job) (err error) {
	c := &j.content
	var object io.Reader = bytes.NewReader(c.Data)
	if c.Name != "" {
		f, err := s.folder.Work.Open(c.Name)
		if err != nil {
			return err
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil && info.Size() < j.File.OTI.TransferLength {
			return unpack.Corruptf("%w", assemble.ErrCut)
		}
		object = io.NewSectionReader(f, 0, j.File.OTI.TransferLength)
	}
	out, name, err := s.folder.CreateTemp()
	if err != nil {
		return err
	}
	j.item.Temp = name
	if j.Size, err = unpack.Copy(out, object, &j.File, j.Digest, s.cfg.Key, s.cfg.MaxFileSize); err == nil {
		j.item.Info, err = out.Stat()
	}
	return errors.Join(err, out.Close())
}

func (s *Store) writePlain(j *job) (err error) {
	c := &j.content
	if c.Digest != nil {
		c.Digest.Write(c.Data)
	}
	if err := j.Digest.Verify(c.Digest); err != nil {
		return err
	}
	j.Size = int64(len(c.Data))
	j.item.Temp, j.item.Info, err = s.folder.WriteTemp(c.Data)
	return err
}

func (s *Store) sameBytes(j *job) (bool, error) {
	var sums [2][]byte
	for i, open := range []func() (*os.File, error){
		func() (*os.File, error) { return s.folder.OpenFile(j.Path) },
		func() (*os.File, error) { return s.folder.Work.Open(j.item.Temp) },
	} {
		f, err := open()
		if disk.Short(err) {
			return false, err
		} else if err != nil {
			return false, nil //nolint:nilerr // a file that cannot be read is not the same
		}
		sum := unpack.Digest{Name: "sha256"}.New()
		if _, err = io.Copy(sum, f); errors.Join(err, f.Close()) != nil {
			return false, err
		}
		sums[i] = sum.Sum(nil)
	}
	return bytes.Equal(sums[0], sums[1]), nil
}
