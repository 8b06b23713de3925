package receiver

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

const (
	maxLive    = 1 << 17 // unfinished files
	maxLayouts = 4       // in which one version may arrive at once
)

// description is a file as the receiver judges it.
type description struct {
	file     flute.File
	path     string
	digest   unpack.Digest
	version  folder.Version
	signedAt time.Time // zero unless the signature was checked
}

// key stands for the version, in a session's list of outcomes given.
func (d *description) key() uint64 {
	if d.digest.Name == "" {
		return xxhash.Sum64(fmt.Appendf(nil, "%d %s", d.file.TOI, d.file.Location))
	}
	return xxhash.Sum64(append(d.version[:len(d.version):len(d.version)], d.file.Location...))
}

// open is the state machine's call for a file that an FDT describes.
func (r *Receiver) open(s *flute.Session, f flute.File) flute.Object {
	g := r.originOf(s)
	o := r.admit(g, &f, false)
	if o == nil {
		return nil
	}
	g.catalog.patience, g.catalog.admittedAt = leastPatience, r.now
	b := &binding{object: o, origin: g, session: s, file: &f}
	o.bindings = append(o.bindings, b)
	return b
}

// admit returns the object that receives a file, or nil if it is held or
// refused. A file that is listed comes from the catalog, not from an FDT.
func (r *Receiver) admit(g *origin, f *flute.File, listed bool) *object {
	if r.cfg.Accept != nil && !r.cfg.Accept(f.Location) {
		return nil
	}
	d := description{file: *f, digest: unpack.Choose(f, r.verifier != nil)}
	if d.digest.Name != "" {
		sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %s", d.digest, max(f.ContentLength, 0), f.Encryption))
		d.version = folder.Version(sum[:16])
	}
	standing, err := r.judge(&d)
	if p := r.postponed[d.path]; p != nil && p.key != d.key() {
		delete(r.postponed, d.path)
	}
	// A file has its name a moment before its object is done, and one that is being stored is about to take it.
	underWay := slices.ContainsFunc(r.objects[d.path], func(o *object) bool { return o.sameVersion(&d) || o.phase == finishing })
	switch {
	case err != nil || underWay:
	case standing.Holds(d.version):
		r.alreadyHeld(g, &d, standing)
		return nil
	case listed && !standing.Ours && r.deliveredAs(g, &d): // and the user has since moved or changed it
		r.confirm(g, &d)
		return nil
	}
	var o *object
	if err == nil {
		o, err = r.objectFor(g, &d, standing)
	}
	if err != nil {
		if g.settle(d.key(), Refused) {
			r.emit(r.result(&d, g.tsi, Refused, err))
		}
		if errors.Is(err, errNoSpace) || errors.Is(err, errCrowded) {
			r.postpone(&d, g, f)
		}
		return nil
	}
	o.attach(g)
	o.repair.revive()
	return o
}

// judge applies the rules that need only the description, and looks at the file's place.
func (r *Receiver) judge(d *description) (s folder.Standing, err error) {
	f := &d.file
	if err := cmp.Or(f.Err, f.OTI.Validate()); err != nil { // a catalog's files have not passed the state machine
		return s, err
	}
	path, err := flute.LocationPath(f.Location)
	if err != nil {
		return s, err
	}
	if r.verifier != nil {
		claim := trust.Claim{Location: f.Location, Length: f.ContentLength, SHA256: f.SHA256, Time: f.SignedAt, Encryption: f.Encryption}
		if err := r.verifier.Verify(claim, f.Signature); err != nil {
			return s, err
		}
		d.signedAt = f.SignedAt
	}
	if size := max(f.ContentLength, f.OTI.TransferLength); size > r.cfg.MaxFileSize {
		return s, fmt.Errorf("its size, %s, is over the limit of %s", units.FormatSize(size), units.FormatSize(r.cfg.MaxFileSize))
	}
	if err := errors.Join(unpack.Supported(f, r.key), assemble.Check(f.OTI)); err != nil {
		return s, err
	}
	if s, err = r.folder.Inspect(path); err == nil {
		d.path = path
	}
	return s, err
}

func (r *Receiver) alreadyHeld(g *origin, d *description, s folder.Standing) {
	r.supersede(d)
	if d.signedAt.After(s.SignedAt) { // so that no version signed in between is taken later
		r.finisher.enqueue(r, &job{description: d, recordOnly: true})
	}
	if !g.settled[d.key()].delivered {
		res := r.result(d, g.tsi, Unchanged, nil)
		res.Size = s.Size
		r.emit(res)
	}
	r.confirm(g, d)
}

// confirm reports a file that was delivered earlier, once to each run of its sender.
func (r *Receiver) confirm(g *origin, d *description) {
	if g.settled[d.key()] != (outcome{delivered: true, run: g.run}) {
		g.settle(d.key(), Unchanged)
		r.report(g, d, Result{Status: Unchanged}, nil)
	}
}

var (
	errForeign = unpack.Refusef("a different file, which this receiver did not write, has that name; --overwrite replaces it")
	errNoSpace = errors.New("no space")
	errCrowded = errors.New("too many files are unfinished at once")
)

func errOlder(than time.Time) error {
	return unpack.Refusef("it is older than the version signed at %s", than.UTC().Format(time.RFC3339))
}

func (r *Receiver) objectFor(g *origin, d *description, s folder.Standing) (*object, error) {
	name, newest, layouts := r.workName(d), s.SignedAt, 0
	for _, o := range r.objects[d.path] {
		if o.name == name {
			if d.signedAt.After(o.signedAt) && o.phase == receiving {
				o.signedAt = d.signedAt
			}
			r.reinstate(o)
			return o, nil
		}
		if o.sameVersion(d) {
			layouts++
		} else if o.signedAt.After(newest) {
			newest = o.signedAt
		}
	}
	f := &d.file
	mayMatch := s.Regular && (f.Encryption != "" || f.ContentLength < 0 || f.ContentLength == s.Size)
	switch {
	case r.verifier != nil && d.signedAt.Before(newest):
		return nil, errOlder(newest)
	case s.Exists && !s.Ours && !r.cfg.Overwrite && !mayMatch:
		return nil, errForeign
	case r.live >= maxLive || layouts >= maxLayouts:
		return nil, errCrowded
	}
	resume := slices.Contains(r.leftovers[pathLabel(name)], name)
	if err := r.checkSpace(f); err != nil && !resume {
		return nil, err
	}
	r.supersede(d)
	o := r.newObject(g, d, name, resume)
	if s.Version == (folder.Version{}) && mayMatch && f.Encryption == "" && d.digest.Name != "" && o.phase == receiving {
		r.compareExisting(o)
	}
	return o, nil
}

func (r *Receiver) checkSpace(f *flute.File) error {
	need := f.OTI.TransferLength
	if !unpack.Plain(f) {
		need += max(f.ContentLength, need)
	}
	if free := r.folder.Free(); free >= 0 && need > free {
		return fmt.Errorf("%w: it needs %s, and the disk has %s free", errNoSpace, units.FormatSize(need), units.FormatSize(free))
	}
	return nil
}

// supersede drops the unfinished other versions of a file.
func (r *Receiver) supersede(d *description) {
	for _, o := range slices.Clone(r.objects[d.path]) {
		if o.phase == receiving && !o.sameVersion(d) && !o.signedAt.After(d.signedAt) {
			r.log.Debug("a newer version replaces an unfinished file", "path", o.path)
			r.discard(o)
		}
	}
}

// overruled reports whether another version of an object's file has begun since it did.
func (r *Receiver) overruled(o *object) bool {
	return slices.ContainsFunc(r.objects[o.path], func(other *object) bool {
		return other.sequence > o.sequence && !other.sameVersion(&o.description)
	})
}

// reinstate makes an object the newest again, if other versions came since it began.
func (r *Receiver) reinstate(o *object) {
	if r.overruled(o) {
		r.sequence++
		o.sequence = r.sequence
		o.outdated.Store(false)
		r.supersede(&o.description)
	}
}

// workName names an object's work files: a label of the path, then one of all
// that must be equal for two transfers' symbols to be mixed. Without a digest nothing proves that.
func (r *Receiver) workName(d *description) string {
	oti := d.file.OTI
	identity := fmt.Appendf(nil, "%x %s %d %d %d %d %d %d %d", d.version, d.file.ContentEncoding, oti.ID,
		oti.TransferLength, oti.SymbolLength, oti.Partition().Blocks(), max(oti.SubBlocks, 1), oti.Alignment, oti.Dialect)
	if d.digest.Name == "" {
		identity = fmt.Appendf(identity, " %d %d", time.Now().UnixNano(), r.sequence)
	}
	path, rest := sha256.Sum256([]byte(d.path)), sha256.Sum256(identity)
	return hex.EncodeToString(path[:12]) + "-" + hex.EncodeToString(rest[:12])
}

func pathLabel(workName string) string {
	label, _, _ := strings.Cut(workName, "-")
	return label
}

func (r *Receiver) keepLeftover(name string) {
	label := pathLabel(name)
	r.leftovers[label] = append(r.leftovers[label], name)
}

// clearLeftovers removes the work on a path that is not of this name.
func (r *Receiver) clearLeftovers(name string) {
	for _, other := range r.leftovers[pathLabel(name)] {
		if other != name {
			r.warnIf(r.pool.Remove(other))
		}
	}
	delete(r.leftovers, pathLabel(name))
}

func (r *Receiver) warnIf(err error) {
	if err != nil {
		r.log.Warn("trouble in the work folder", "error", err)
	}
}

func (r *Receiver) result(d *description, tsi uint64, status Status, err error) Result {
	f := &d.file
	res := Result{Location: f.Location, Size: max(f.ContentLength, 0), Status: status, TSI: tsi, TOI: f.TOI, Err: err}
	if d.path != "" {
		res.Path, res.Symbols = r.folder.Path(d.path), f.OTI.Partition().Symbols()
	}
	if status.Delivered() {
		res.Digest = d.digest.String()
	}
	return res
}
