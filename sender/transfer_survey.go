package sender

import (
	"context"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/surveywire"
	"example.com/flutecast/sender/internal/repairserver"
	"example.com/flutecast/sender/internal/session"
	"example.com/flutecast/sender/internal/survey"
)

// unhashedFrom is the size from which a file is not hashed before it starts. A smaller one takes a few milliseconds.
const unhashedFrom = 16 << 20

// newSurvey returns nil unless receivers can find the back channel from a probe alone. Nor is there
// one where other receivers may listen in: they cannot say what they lack, and need every symbol after its FDT.
func newSurvey(s *Sender) *repairserver.Survey {
	cfg, at := &s.cfg, listenAddress(s.cfg.Listener)
	if cfg.WaitFor == 0 || session.ForOthers(cfg.FEC) || cfg.RepairURL != "" || !at.IsValid() || !at.Addr().IsUnspecified() && at.Addr() != plain(s.Source().Addr()) {
		return nil
	}
	return &repairserver.Survey{Board: survey.NewBoard(), Outlines: survey.NewOutlines(s.session.OpenStamped), Zeros: s.session.Zeros}
}

// openSurvey reports whether the transfer may ask what its receivers lack. Repeats are for those that cannot say.
func (t *transfer) openSurvey() bool {
	return t.Rounds == 1 && t.service != nil && t.service.survey != nil && t.steering.Survey(listenAddress(t.cfg.Listener).Port())
}

// allAnswered reports whether everyone who is waited for has answered the roll, once that is over.
func (t *transfer) allAnswered() bool {
	<-t.rolled
	return t.tally.Counts().Enrolled >= max(t.cfg.WaitFor, 1)
}

// mayStartUnhashed reports whether a file of this size may be queued without its digests.
func (t *transfer) mayStartUnhashed(size int64) bool {
	return t.surveys && size >= unhashedFrom && t.allAnswered()
}

// release sends, of files that are held, what somebody lacks, or everything if that is not known.
func (t *transfer) release(ctx context.Context, files []flute.File) {
	lacks := t.ask(ctx, files)
	now := make([]flute.File, 0, len(files))
	var later []flute.File
	var lacking []span.Set
	for i, f := range files {
		// Hashing on the way needs every byte to pass.
		if f.Unhashed() && (lacks == nil || lacks[i].Unsure || !lacks[i].Spans.Covers(0, f.ContentLength)) {
			later = append(later, f)
		} else if now = append(now, f); lacks != nil {
			lacking = append(lacking, lacks[i].Spans)
		}
	}
	t.noteSkipped(now, lacking)
	t.session.Release(now, lacking)
	for _, f := range later {
		err := t.session.Hash(ctx, &f)
		for t.outlast(ctx, err) {
			err = t.session.Hash(ctx, &f)
		}
		if ctx.Err() != nil {
			return
		} else if err != nil {
			t.session.Fail(&f, err)
		} else {
			t.release(ctx, []flute.File{f})
		}
	}
}

func (t *transfer) noteSkipped(files []flute.File, lacking []span.Set) {
	t.filesMu.Lock()
	defer t.filesMu.Unlock()
	for i, spans := range lacking {
		if result, ok := t.queued[files[i].Location]; ok && len(spans) == 0 {
			result.Skipped = true
			t.queued[result.Location] = result
		}
	}
}

// ask returns what the receivers lack of each file, or nil if that is not known.
func (t *transfer) ask(ctx context.Context, files []flute.File) []surveywire.Lack {
	if len(files) == 0 || !t.allAnswered() {
		return nil
	}
	q := t.question(files)
	verdict, ok := t.service.survey.Board.Ask(ctx, q)
	if !ok {
		if ctx.Err() == nil {
			t.unanswered.Do(func() { t.log.Info("not all receivers have said what they lack, so everything is sent") })
		}
		return nil
	}
	lacks := make([]surveywire.Lack, len(files))
	for i := range files {
		switch f := &files[i]; {
		case session.Divisible(f):
			lacks[i], verdict.Lacks = verdict.Lacks[0], verdict.Lacks[1:]
		case f.Unhashed():
			lacks[i].Unsure = true
		default:
			if verdict.Whole[0] {
				lacks[i].Spans = span.All(max(f.OTI.TransferLength, 1))
			}
			verdict.Whole = verdict.Whole[1:]
		}
	}
	return lacks
}

func (t *transfer) question(files []flute.File) survey.Question {
	q := survey.Question{Receivers: t.tally.Enrolled(), Quorum: t.cfg.WaitFor}
	if q.Quorum == WaitForAll {
		q.Quorum = len(q.Receivers)
	}
	table := flute.FDT{Expires: time.Now().Add(time.Hour), RepairURL: t.advertised(), Backoff: t.cfg.RepairBackoff, Total: t.session.Total()}
	var unhashed []string
	for i := range files {
		switch f := &files[i]; {
		case session.Divisible(f):
			if table.Files, q.Bytes = append(table.Files, *f), q.Bytes+f.ContentLength; f.Unhashed() {
				unhashed = append(unhashed, f.Location)
			}
		case !f.Unhashed():
			q.Whole = append(q.Whole, surveywire.File{Location: f.Location, Encryption: f.Encryption, Length: f.ContentLength, XXH64: f.XXH64, SHA256: f.SHA256})
		}
	}
	if table.Files != nil {
		q.Table, q.Large = table.Marshal(), len(table.Files)
	}
	if unhashed != nil { // until they have left, nothing else describes them
		q.Stands = func() bool {
			return slices.ContainsFunc(unhashed, func(location string) bool {
				f, _, ok := t.session.Lookup(location)
				return ok && f.Unhashed()
			})
		}
	}
	return q
}
