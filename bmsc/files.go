package bmsc

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute"
	"example.com/flutecast/ingest"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/sender"
	"example.com/flutecast/xmb"
)

const (
	// maxFiles leaves some of the 3gpp profile's 65,535 TOIs free.
	maxFiles = 50_000
	// Rounds can be very short, so their count is stored at most this often.
	saveRoundsEvery = time.Second
	resendAfter     = 30 * time.Second
	resendSoon      = time.Second // after a shortage
	// One stop must not crowd out the provider's other notifications.
	maxUnsentNotices = 100
)

var errUnsent = errors.New("not sent before session-stop")

// file is one location of a session. A listed file has an entry before it has content.
type file struct {
	store.File
	order   int64
	offered bool // the sender has it
	started bool
	airedAs uint64 // the TOI that last went on air, which may be that of an earlier version
	saved   time.Time
	fault   string
	code    string // the FEC scheme in use

	recheck   bool // its stored validators cannot be trusted
	verifying bool
	verified  time.Time

	absent    bool // it waits for its copy from the bucket
	refilling bool // it is in the session's refills
	lack      lack

	load    load // under the session's present coding; zero if not yet worked out
	counted load // its part of the backlog

	pull       pull
	receptions receptions
}

func (f *file) pushed() bool   { return f.PushedAs != "" }
func (f *file) ingested() bool { return !f.Ingested.IsZero() }

// alternate is where else the FDT says that a file can be had.
type alternate struct{ url, etag string }

// alternate names none while the entry's e-tag is that of a version not yet fetched.
func (f *file) alternate() alternate {
	allowed := (f.Entry.ByteRange || f.Entry.UnicastAvailable) && strings.HasPrefix(f.Location, "http")
	if !allowed || !strings.HasSuffix(f.FetchedFor, " "+f.Entry.ETag) {
		return alternate{}
	}
	return alternate{f.Location, cmp.Or(f.Entry.ETag, f.ETag)}
}

// renumber has the next offer take a new TOI, since what an FDT has said of one may not change.
func (f *file) renumber() { f.TOI, f.Layout = 0, "" }

func (n *session) newFile(record store.File) *file {
	n.sequence++
	f := &file{File: record, order: n.sequence}
	n.files[f.Location] = f
	n.service.paths.Add(n, f.Location)
	return f
}

func (n *session) restore(records []store.File) {
	slices.SortFunc(records, func(a, b store.File) int { return a.Ingested.Compare(b.Ingested) })
	for _, record := range records {
		f := n.newFile(record)
		modified, err := http.ParseTime(f.LastModified)
		f.recheck = err == nil && f.Ingested.Sub(modified) < 2*time.Second
		if f.Blob == "" || n.server.cache != nil {
			continue
		}
		if info, err := os.Stat(n.server.spool.Path(f.Blob)); err != nil || info.Size() != f.Size {
			f.Blob, f.fault = "", errDamaged.Error()
			n.complain("%s: %s", f.Location, f.fault)
		}
	}
	n.tallies.stale = true
}

func (n *session) filesInOrder() []*file {
	return slices.SortedFunc(maps.Values(n.files), func(a, b *file) int { return cmp.Compare(a.order, b.order) })
}

func (n *session) rounds(f *file) int {
	if n.delivery.carousel.Mode != xmb.CarouselNone {
		return flute.Forever
	}
	return max(f.Entry.Repetitions, 1)
}

func (n *session) finished(f *file) bool {
	rounds := n.rounds(f)
	return rounds != flute.Forever && f.RoundsDone >= rounds
}

func (n *session) statusOf(f *file) xmb.FileStatus {
	switch {
	case n.finished(f), f.RoundsDone > 0 && n.over(time.Now()):
		return xmb.FileSent
	case f.Blob == "", f.lacking() != nil:
		return xmb.FilePending
	case f.started && n.record.State == xmb.StateActive:
		return xmb.FileTransmitting
	case f.offered:
		return xmb.FilePrepared
	}
	return xmb.FileFetched
}

func (n *session) errorOf(f *file) string {
	if cause := f.lacking(); cause != nil {
		return cause.Error()
	}
	if f.RoundsDone == 0 && n.record.UnsentTold {
		return cmp.Or(f.fault, errUnsent.Error())
	}
	return f.fault
}

func (n *session) viewFile(f *file, baseURL string) xmb.File {
	view := f.Entry
	view.URL, view.DisplayURL = n.fileURL(f, baseURL), f.Location
	view.Status, view.Error = n.statusOf(f), n.errorOf(f)
	if f.ingested() {
		view.Size = f.Size
	}
	return view
}

func (n *session) fileURL(f *file, baseURL string) string {
	if f.pushed() {
		return xmb.FileURL(baseURL+n.pushPath, f.PushedAs)
	}
	return f.Entry.URL
}

func (n *session) notifyFile(name xmb.MessageName, f *file, extra map[string]string) {
	information := map[string]string{"file-url": n.fileURL(f, n.server.airURL()), "file-display-url": f.Location}
	maps.Copy(information, extra)
	n.notify(xmb.ClassSession, name, information)
}

func (n *session) save(f *file) {
	f.saved = time.Now()
	n.server.store.PutFile(n.id, f.File)
}

// withContent returns record as that of a new version, not yet sent.
func withContent(record store.File, blob ingest.File, contentType string) store.File {
	record.Blob, record.Size, record.XXH64, record.MD5, record.SHA256 = blob.Name, blob.Size, blob.XXH64, blob.MD5, blob.SHA256
	record.Ingested, record.ContentType = time.Now(), mediaType(contentType, record.Location)
	record.TOI, record.Layout, record.RoundsDone, record.Sent = 0, "", 0, time.Time{}
	return record
}

// mediaType falls back on the name. A form's type is what curl declares unasked.
func mediaType(declared, location string) string {
	name, params, err := mime.ParseMediaType(declared)
	if err == nil && len(declared) <= 256 && strings.Contains(name, "/") && name != "application/x-www-form-urlencoded" {
		return mime.FormatMediaType(name, params)
	}
	file, _ := flute.LocationPath(location) // checked when it was accepted
	return cmp.Or(mime.TypeByExtension(path.Ext(file)), "application/octet-stream")
}

// install makes record, which has content, the version to send. Its blob is
// dropped if that fails.
func (n *session) install(record store.File) (err error) {
	defer func() {
		if err != nil {
			n.garbage = append(n.garbage, record.Blob)
		}
	}()
	plan, err := n.server.plan(n.delivery.wire, record.Size)
	if err != nil {
		return fmt.Errorf("%w: %w", ingest.ErrTooLarge, err)
	}
	if err := n.server.store.PutFile(n.id, record).Wait(); err != nil {
		return err
	}
	f := n.files[record.Location]
	if f == nil {
		n.supersede(record.Location)
		f = n.newFile(record)
	} else {
		n.discardBlob(f)
		if string(f.MD5) != string(record.MD5) {
			n.forgetTally(f)
		}
	}
	f.File, f.started, f.fault, f.load = record, false, "", n.delivery.loadOf(plan)
	f.verified = time.Time{}
	n.counters.IngestedFiles++
	n.counters.IngestedBytes += f.Size
	symbols, _ := symbolsOf(plan)
	n.notifyFile(xmb.FileReadyForTransmission, f, map[string]string{
		"file-size":         strconv.FormatInt(f.Size, 10),
		"transmission-size": strconv.FormatInt(symbols*int64(plan.OTI.SymbolLength), 10),
	})
	n.offer(f)
	return nil
}

func (n *session) offerAll() {
	for _, f := range n.filesInOrder() {
		n.offer(f)
	}
}

// offer gives the sender a file, or its new priority or rounds. One that is
// finished is offered for repair alone.
func (n *session) offer(f *file) {
	if !n.finished(f) {
		f.Sent = time.Time{}
	} else if f.Sent.IsZero() {
		n.markSent(f)
	}
	if n.channel == nil || f.Blob == "" {
		return
	}
	if f.absent = n.awaitCopy(f); f.absent && n.unhashed(f) {
		n.withhold(f)
		return
	}
	described, err := n.add(f)
	if err == nil && f.TOI != 0 && f.Layout != n.layout(described) {
		// Receivers would mix the symbols of two codings under one TOI.
		n.channel.sender.Remove(f.Location)
		f.TOI = 0
		described, err = n.add(f)
	}
	if err != nil {
		n.channel.sender.Remove(f.Location)
		n.sendFailed(f, err)
		return
	}
	f.code = described.OTI.ID.String()
	n.cancelled.reuse(described.TOI)
	n.setOffered(f, true)
	if f.TOI != described.TOI {
		f.TOI, f.Layout = described.TOI, n.layout(described)
		n.save(f)
	}
}

func (n *session) setOffered(f *file, offered bool) {
	f.offered = offered
	n.weigh(f)
}

func (n *session) layout(f flute.File) string {
	return fmt.Sprint(n.delivery.Channel, n.delivery.policy.MBMS, f.OTI)
}

// unhashed is true of a file that came before the signing key was configured.
func (n *session) unhashed(f *file) bool { return n.server.signer != nil && f.SHA256 == nil }

func (n *session) add(f *file) (flute.File, error) {
	s := n.server
	if n.unhashed(f) {
		hashed, err := n.channel.sender.Describe(n.ctx, s.spool.Path(f.Blob), f.Location)
		if err != nil {
			return flute.File{}, err
		}
		f.SHA256 = hashed.SHA256
		n.save(f)
	}
	object := sender.File{
		Location: f.Location, ContentType: f.ContentType, Path: s.spool.Path(f.Blob), Size: f.Size,
		XXH64: f.XXH64, MD5: f.MD5, SHA256: f.SHA256, Priority: f.Entry.Priority,
		Rounds: n.rounds(f), Interval: seconds(n.delivery.carousel.Interval), TOI: f.TOI, RoundsDone: f.RoundsDone,
	}
	alternate := f.alternate()
	object.AlternateURL, object.ETag = alternate.url, alternate.etag
	described, err := n.channel.sender.Add(object)
	if err != nil {
		return flute.File{}, err
	}
	return described[0], nil
}

// sendFailed keeps the file, for the sweep to offer again.
func (n *session) sendFailed(f *file, cause error) {
	if fault := "cannot be sent: " + database.Conceal(cause).Error(); fault != f.fault {
		f.fault = fault
		n.complain("%s cannot be sent: %v", f.Location, cause)
	}
	f.started = false
	n.setOffered(f, false)
	wait := resendAfter
	if disk.Short(cause) || errors.Is(cause, store.ErrUnavailable) {
		wait = resendSoon
		n.withholding.Store(true)
	} else {
		n.suspect(f)
	}
	n.sweepBy(time.Now().Add(wait))
}

func (n *session) handle(event flute.Event) {
	f := n.files[event.Location]
	if f == nil || f.TOI != event.TOI {
		return // about a version that has been replaced
	}
	switch event.Kind {
	case flute.Started:
		if !f.started && f.RoundsDone == 0 {
			n.notifyFile(xmb.FileDownloadStarted, f, nil)
		}
		f.started, f.airedAs = true, f.TOI
	case flute.RoundSent:
		n.roundSent(f, event.Round)
	case flute.Failed:
		n.sendFailed(f, event.Err)
	}
}

func (n *session) roundSent(f *file, round int) {
	first, wasFinished := f.RoundsDone == 0, n.finished(f)
	f.RoundsDone = max(f.RoundsDone, round)
	if strings.HasPrefix(f.fault, "cannot be sent") {
		f.fault = ""
	}
	last := n.finished(f) && !wasFinished
	if last || first && n.rounds(f) == flute.Forever {
		n.notifySent(f)
	}
	if last {
		n.markSent(f)
	} else if first || time.Since(f.saved) >= saveRoundsEvery {
		n.save(f)
	}
}

func (n *session) notifySent(f *file) {
	n.counters.SentFiles++
	n.notifyFile(xmb.FileSuccessfullySent, f, nil)
}

// tendUnsent tells the provider, once for each stop, of the files that never went out whole.
// TS 29.116 has no message for that, and file-fetch-error is its only one for a failed file.
func (n *session) tendUnsent(now time.Time) {
	over := n.over(now)
	if over == n.record.UnsentTold {
		return
	}
	if over {
		n.takeEvents() // a round may have ended as the sending stopped
		n.notifyUnsent()
	}
	n.record.UnsentTold = over
	n.server.store.UpdateSession(n.record)
}

func (n *session) notifyUnsent() {
	unsent := slices.DeleteFunc(n.filesInOrder(), func(f *file) bool { return f.RoundsDone > 0 })
	count := len(unsent)
	unsent = slices.DeleteFunc(unsent, func(f *file) bool { return !f.ingested() && f.fault != "" }) // fetchFailed has told
	for _, f := range unsent[:min(len(unsent), maxUnsentNotices)] {
		n.complain("%s was %v", f.Location, errUnsent)
		n.notifyFile(xmb.FileFetchError, f, fetchError(errUnsent))
	}
	if len(unsent) > maxUnsentNotices {
		n.complain("%d files were %v", count, errUnsent)
		n.notify(xmb.ClassCritical, xmb.SessionBadlyConfigured, map[string]string{
			"bad-or-missing-parameters": "session-stop", "x-error": errUnsent.Error(), "x-unsent-files": strconv.Itoa(count),
		})
	}
}

func (n *session) markSent(f *file) {
	f.Sent = time.Now()
	n.server.cache.Keep(f.Blob, nil)
	n.weigh(f)
	n.save(f)
	n.sweepBy(f.Sent.Add(n.server.cfg.Retention))
}

func (n *session) discardBlob(f *file) {
	if f.Blob != "" {
		n.garbage = append(n.garbage, f.Blob)
	}
	f.Blob = ""
	n.setOffered(f, false)
}

func (n *session) withdraw(f *file) {
	if n.channel != nil {
		n.channel.sender.Remove(f.Location)
	}
	n.discardBlob(f)
}

// drop forgets a file altogether.
func (n *session) drop(f *file) {
	f.pull.stop()
	n.withdraw(f)
	n.forgetTally(f)
	delete(n.files, f.Location)
	n.service.paths.Remove(n, f.Location)
	n.server.store.DeleteFile(n.id, f.Location)
}
