package receiver

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"

	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

const (
	smallFile = 4 << 20
	batchSize = 1024
	copyBytes = 256 << 10
)

// job is a file to verify and publish, away from the engine's lock.
type job struct {
	*description
	object     *object // nil for recordOnly
	content    assemble.Content
	compare    bool // only see whether the file that is there is this version
	recordOnly bool

	item      folder.Item
	size      int64
	unchanged bool
}

// finisher has a lane for small files, which share their syncs, and one for
// large files, which must not hold those up.
type finisher struct {
	small, large lane
	pending      int
	room         *sync.Cond
}

type lane struct {
	jobs    []*job
	running bool
}

func (f *finisher) enqueue(r *Receiver, j *job) {
	l, most := &f.small, batchSize
	if !j.recordOnly && max(j.file.ContentLength, j.file.OTI.TransferLength) > smallFile {
		l, most = &f.large, 1
	}
	f.pending++
	if l.jobs = append(l.jobs, j); !l.running {
		l.running = true
		r.tasks.Go(func() { r.work(l, most) })
	}
}

func (r *Receiver) work(l *lane, most int) {
	r.enter()
	defer r.mu.Unlock()
	for len(l.jobs) > 0 {
		batch := l.take(most)
		r.mu.Unlock()
		items := make([]*folder.Item, len(batch))
		for i, j := range batch {
			j.item.Err, items[i] = r.prepare(j), &j.item
		}
		r.folder.Publish(items)
		r.enter()
		for _, j := range batch {
			r.finished(j)
		}
		r.finisher.pending -= len(batch)
		r.finisher.room.Broadcast()
	}
	l.running = false
}

// take returns the next jobs, up to the second for any one path.
func (l *lane) take(most int) []*job {
	paths := map[string]bool{}
	n := 0
	for ; n < min(most, len(l.jobs)) && !paths[l.jobs[n].path]; n++ {
		paths[l.jobs[n].path] = true
	}
	batch := slices.Clone(l.jobs[:n])
	l.jobs = slices.Delete(l.jobs, 0, n)
	return batch
}

// compareExisting finds out whether a file that is not in the ledger is the one described.
func (r *Receiver) compareExisting(o *object) {
	o.comparing = true
	d := o.description // the object's may change meanwhile
	r.finisher.enqueue(r, &job{description: &d, object: o, compare: true})
}

var (
	errDiffers  = errors.New("the file there is another version")
	errOutdated = errors.New("a later version has been published")
)

// prepare verifies a job's file, and leaves it ready to be renamed.
func (r *Receiver) prepare(j *job) error {
	j.item = folder.Item{Path: j.path, Version: j.version, SignedAt: j.signedAt}
	j.item.Admit = func(s folder.Standing) error { return r.mayPublish(j, s) }
	switch {
	case j.recordOnly:
		return nil
	case j.compare:
		return r.checkExisting(j)
	case j.content.Name != "" && unpack.Plain(&j.file):
		return r.verifyInPlace(j)
	}
	return r.writeOut(j)
}

func (r *Receiver) checkExisting(j *job) error {
	f, err := r.folder.OpenFile(j.path)
	if err != nil {
		return errDiffers
	}
	defer f.Close()
	sum := j.digest.New()
	if j.item.Info, err = f.Stat(); err == nil {
		j.size, err = io.Copy(sum, f)
	}
	if err != nil || j.digest.Verify(sum) != nil {
		return errDiffers
	}
	return nil
}

func (r *Receiver) verifyInPlace(j *job) error {
	c := &j.content
	f, err := r.folder.Work.OpenFile(c.Name, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	j.size = j.file.OTI.TransferLength
	if rest := j.size - c.Digested; c.Digest != nil && rest > 0 {
		if _, err := io.CopyBuffer(c.Digest, io.NewSectionReader(f, c.Digested, rest), make([]byte, min(rest, copyBytes))); err != nil {
			return err
		}
	}
	if err := j.digest.Verify(c.Digest); err != nil {
		return err
	}
	if err := f.Truncate(j.size); err != nil {
		return err
	}
	j.item.Temp = c.Name
	j.item.Info, err = f.Stat()
	return err
}

func (r *Receiver) writeOut(j *job) (err error) {
	c := &j.content
	var object io.Reader = bytes.NewReader(c.Data)
	if c.Name != "" {
		f, err := r.folder.Work.Open(c.Name)
		if err != nil {
			return err
		}
		defer f.Close()
		object = io.NewSectionReader(f, 0, j.file.OTI.TransferLength)
	}
	out, name, err := r.folder.CreateTemp(j.object.name)
	if err != nil {
		return err
	}
	j.item.Temp = name
	if unpack.Plain(&j.file) {
		j.size, err = writePlain(out, c, j.digest)
	} else {
		j.size, err = unpack.Copy(out, object, &j.file, j.digest, r.key, r.cfg.MaxFileSize)
	}
	if err == nil {
		j.item.Info, err = out.Stat()
	}
	return errors.Join(err, out.Close())
}

func writePlain(out *os.File, c *assemble.Content, digest unpack.Digest) (int64, error) {
	if c.Digest != nil {
		c.Digest.Write(c.Data)
	}
	if err := digest.Verify(c.Digest); err != nil {
		return 0, err
	}
	n, err := out.Write(c.Data)
	return int64(n), err
}

// mayPublish judges what lies at the path at the last moment.
func (r *Receiver) mayPublish(j *job, s folder.Standing) error {
	switch {
	case j.recordOnly && !s.Holds(j.version), j.compare && !s.Is(j.item.Info):
		return errDiffers
	case j.recordOnly, j.compare:
		j.unchanged = true
		return nil
	case j.object.outdated.Load():
		return errOutdated
	case s.Holds(j.version), s.Regular && !s.Ours && s.Size == j.size && r.sameBytes(j):
		j.unchanged = true
		r.removeTemp(j)
	case r.verifier != nil && j.signedAt.Before(s.SignedAt):
		return errOlder(s.SignedAt)
	case s.Exists && !s.Ours && !r.cfg.Overwrite:
		return errForeign
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, other := range r.objects[j.path] {
		if other.sequence < j.object.sequence && !other.sameVersion(j.description) && !other.signedAt.After(j.signedAt) {
			other.outdated.Store(true)
		}
	}
	return nil
}

func (r *Receiver) sameBytes(j *job) bool {
	var sums [2][]byte
	for i, open := range []func() (*os.File, error){
		func() (*os.File, error) { return r.folder.OpenFile(j.path) },
		func() (*os.File, error) { return r.folder.Work.Open(j.item.Temp) },
	} {
		f, err := open()
		if err != nil {
			return false
		}
		sum := unpack.Digest{Name: "sha256"}.New()
		if _, err = io.Copy(sum, f); errors.Join(err, f.Close()) != nil {
			return false
		}
		sums[i] = sum.Sum(nil)
	}
	return bytes.Equal(sums[0], sums[1])
}

// removeTemp leaves an object's own data file to its assembly.
func (r *Receiver) removeTemp(j *job) {
	if name := j.item.Temp; name != "" && name != j.content.Name {
		if err := r.folder.Work.Remove(name); !errors.Is(err, fs.ErrNotExist) {
			r.warnIf(err)
		}
	}
	j.item.Temp = ""
}

// finished acts on a job's outcome, under the lock.
func (r *Receiver) finished(j *job) {
	o, err := j.object, j.item.Err
	if err != nil {
		r.removeTemp(j)
	}
	switch {
	case j.recordOnly:
	case j.compare:
		r.compared(j)
	case err == nil:
		r.deliver(j)
	case errors.Is(err, errOutdated):
		r.discard(o)
	case errors.Is(err, unpack.ErrCorrupt):
		r.spoil(o, err)
	case errors.Is(err, unpack.ErrRefused):
		r.conclude(o, o.result(Refused, err))
	default:
		// A later try, or the next run, carries on with what is on disk.
		r.tell(o, Failed, err)
		r.postponeObject(o)
		r.retire(o)
	}
}

func (r *Receiver) compared(j *job) {
	o := j.object
	if o.comparing = false; o.phase != receiving {
		return
	}
	if j.item.Err == nil {
		r.deliver(j)
		return
	}
	// Under an encoding, Content-MD5 may be of other bytes, and then only the whole file can tell.
	unsure := j.digest.Name == "md5" && !unpack.Plain(&j.file)
	if s, err := r.folder.Inspect(o.path); err == nil && s.Exists && !s.Ours && !r.cfg.Overwrite && !unsure {
		r.conclude(o, o.result(Refused, errForeign))
	}
}

func (r *Receiver) deliver(j *job) {
	o, status := j.object, Verified
	switch {
	case j.unchanged:
		status = Unchanged
	case o.digest.Name == "":
		status = Unverified
	}
	res := o.result(status, nil)
	res.Size = j.size
	if p := r.postponed[o.path]; p != nil && p.key == o.key() {
		delete(r.postponed, o.path)
	}
	r.conclude(o, res)
	for _, other := range slices.Clone(r.objects[o.path]) {
		if other.phase == receiving && other.sameVersion(&o.description) {
			other.settle(res)
			r.discard(other)
		}
	}
}

// conclude gives an object's final outcome.
func (r *Receiver) conclude(o *object, res Result) {
	if first := o.settle(res); first || res.Status != Unchanged {
		r.emit(res)
	}
	r.discard(o)
}

// settle notes the outcome in each session that offered the file, and reports it
// there. It returns whether that was news to any of them.
func (o *object) settle(res Result) (first bool) {
	for _, g := range o.origins {
		first = g.settle(o.key(), res.Status) || first
		o.r.report(g, &o.description, res, o.repair.failed)
	}
	return first
}
