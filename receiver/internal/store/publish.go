package store

import (
	"errors"
	"io/fs"
	"slices"

	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

const (
	smallFile = 4 << 20
	// BatchSize is how many small files share their syncs.
	BatchSize = 1024
)

// ErrOutdated is the outcome of a file that a later version has overtaken.
var ErrOutdated = errors.New("a later version has been published")

var errDiffers = errors.New("the file there is another version")

// Outcome is how a Publish or a Compare ended. Without an error, the file is delivered.
type Outcome struct {
	Size      int64
	Unchanged bool      // it was there already
	Handover  *Handover // of a new file, if the store keeps those
	Err       error     // ErrOutdated, of a kind in package unpack, or the machine's
}

// Candidate is a complete file on its way to its name.
type Candidate interface {
	// Outdated reports whether a later version has been published. It is called outside the loop.
	Outdated() bool
	// Publishing says that the file is about to get its name.
	Publishing()
	// Published gives the outcome.
	Published(Outcome)
}

type jobKind uint8

const (
	publishing jobKind = iota
	comparing          // only see whether the file that is there is this version
	recording          // only note it in the ledger
	waiting            // only for the jobs before it
)

// job is work on the disk, outside the loop.
type job struct {
	*Description
	Outcome
	kind      jobKind
	content   assemble.Content
	candidate Candidate
	done      func(Outcome)
	item      folder.Item
}

type lane struct {
	jobs    []*job
	running bool
}

// Publish verifies a complete transport object, and gives the file its name. d must not change meanwhile.
func (s *Store) Publish(d *Description, content assemble.Content, c Candidate) {
	s.enqueue(&job{Description: d, content: content, candidate: c, done: c.Published})
}

// Compare finds out whether a file that is not in the ledger is the one
// described. If not, the error is a refusal only where that file must stay,
// and a MachineFault where it could not be read.
func (s *Store) Compare(d Description, done func(Outcome)) {
	s.enqueue(&job{Description: &d, kind: comparing, done: func(out Outcome) {
		if out.Err != nil && !MachineFault(out.Err) {
			// Under an encoding, Content-MD5 may be of other bytes, and then only the whole file can tell.
			unsure := d.Digest.Name == "md5" && !unpack.Plain(&d.File)
			out.Err = errDiffers
			if there, err := s.folder.Inspect(d.Path); err == nil && s.protects(there) && !unsure {
				out.Err = errForeign
			}
		}
		done(out)
	}})
}

// Pending returns how many files wait for the disk. The loop is woken when that falls.
func (s *Store) Pending() int { return s.pending }

func (s *Store) enqueue(j *job) {
	l, most := &s.small, BatchSize
	if j.kind != recording && max(j.File.ContentLength, j.File.OTI.TransferLength) > smallFile {
		l, most = &s.large, 1
	}
	s.pending++
	if l.jobs = append(l.jobs, j); !l.running {
		l.running = true
		s.Spawn(func() { s.drain(l, most) })
	}
}

func (s *Store) drain(l *lane, most int) {
	s.loop.Enter()
	defer s.loop.Leave()
	for len(l.jobs) > 0 {
		batch := l.take(most)
		s.loop.Leave()
		items := make([]*folder.Item, len(batch))
		for i, j := range batch {
			j.item.Err, items[i] = s.prepare(j), &j.item
		}
		s.folder.Publish(items)
		s.loop.Enter()
		for _, j := range batch {
			if j.Err = j.item.Err; j.Err != nil {
				s.removeTemp(j)
			} else if !j.Unchanged {
				j.Handover = j.item.Handover
			}
			if j.done != nil {
				j.done(j.Outcome)
			}
		}
		s.pending -= len(batch)
		s.loop.Wake()
	}
	l.running = false
}

// take returns the next jobs, up to the second that might land on one path.
func (l *lane) take(most int) []*job {
	paths := map[string]bool{}
	n := 0
	for ; n < min(most, len(l.jobs)); n++ {
		path := fold(l.jobs[n].Path)
		if paths[path] {
			break
		}
		paths[path] = true
	}
	batch := slices.Clone(l.jobs[:n])
	l.jobs = slices.Delete(l.jobs, 0, n)
	return batch
}

// prepare verifies a job's file, and leaves it ready to be renamed.
func (s *Store) prepare(j *job) error {
	j.item = folder.Item{Path: j.Path, Version: j.version, SignedAt: j.SignedAt, Metadata: j.Metadata}
	j.item.Admit = func(there folder.Standing) error { return s.mayPublish(j, there) }
	switch {
	case j.kind == waiting:
		return errPassed
	case j.kind == recording:
		return nil
	case j.kind == comparing:
		return s.checkExisting(j)
	case !unpack.Plain(&j.File):
		return s.unpack(j)
	case j.content.Name != "":
		return s.verifyInPlace(j)
	}
	return s.writePlain(j)
}

// mayPublish judges what lies at the path at the last moment.
func (s *Store) mayPublish(j *job, there folder.Standing) (err error) {
	switch {
	case j.kind == recording && !there.Holds(j.version), j.kind == comparing && !there.Is(j.item.Info):
		return errDiffers
	case j.kind == publishing && j.candidate.Outdated():
		return ErrOutdated
	case j.kind != publishing, there.Holds(j.version):
		j.Unchanged = true
	case there.Regular && !there.Ours && there.Size == j.Size:
		if j.Unchanged, err = s.sameBytes(j); err != nil {
			return err
		}
	}
	if j.Unchanged {
		s.removeTemp(j)
	}
	s.loop.Enter()
	defer s.loop.Leave()
	if !j.Unchanged {
		if err := s.mayTakePlace(j, there); err != nil {
			return err
		}
	}
	if s.spell(j.Description); j.kind == publishing {
		j.candidate.Publishing()
	}
	return nil
}

func (s *Store) mayTakePlace(j *job, there folder.Standing) error {
	if s.cfg.Verifier != nil && j.SignedAt.Before(there.SignedAt) {
		return errOlder(there.SignedAt)
	}
	if err := s.clash(j.Description, there); err != nil {
		return err
	}
	if s.protects(there) {
		return errForeign
	}
	if s.cfg.Handovers {
		j.item.Handover = &Handover{Path: j.Path, Location: j.File.Location, Version: j.version, Size: j.Size, Digest: j.Digest.String(), TOI: j.File.TOI, TSI: j.TSI}
	}
	return nil
}

// removeTemp leaves an object's own data file to its assembly.
func (s *Store) removeTemp(j *job) {
	if name := j.item.Temp; name != "" && name != j.content.Name {
		if err := s.folder.Work.Remove(name); !errors.Is(err, fs.ErrNotExist) {
			s.warnIf(err)
		}
	}
	j.item.Temp = ""
}
