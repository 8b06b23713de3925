package sender

import (
	"slices"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
)

// Live is how far a running [Sender.Send] has come.
type Live struct {
	Stats
	Files, FilesDone int    // that Send has found, and whose first round is over
	DoneBytes        int64  // of TotalBytes, that have left once or were not needed
	Location         string // of the file that is leaving, if one is
	Receivers        []LiveReceiver
}

// LiveReceiver is how far one receiver has come.
type LiveReceiver struct {
	Receiver // without Missing
	// Bytes is how much it has of Live.DoneBytes. A receiver confirms only whole files,
	// so but for a stream this is an estimate, from the packets that it says it has heard.
	Bytes int64

	Silent bool // its feedback has stopped
	Left   bool // the rate no longer follows it, and it is left to catch up
}

// Live is for a display, and cheap enough to call several times a second. It is
// zero, but for its Stats, until Send has found its files.
func (s *Sender) Live() Live {
	t := s.transfer.Load()
	l := Live{Stats: s.Stats()}
	switch {
	case t == nil:
	case t.stream != nil:
		t.stream.live(&l)
	default:
		t.live(&l)
	}
	return l
}

// sentOf scales what has left of a transport object to the content that it stands for.
func sentOf(p flute.Progress, content int64) int64 {
	return int64(float64(content) * float64(p.Sent) / float64(max(p.Total, 1)))
}

func (t *transfer) live(l *Live) {
	under := t.session.Progress()
	t.filesMu.Lock()
	l.Files, l.FilesDone, l.DoneBytes = t.inputs.Files, t.summary.Sent+t.summary.Failed, t.summary.Bytes
	for _, p := range under {
		_, first := t.queued[p.Location]
		if first {
			l.DoneBytes += sentOf(p, p.Size)
		}
		if l.Location == "" && (first || p.Sent < p.Total) && !listing.IsPart(p.Location) {
			l.Location = p.Location
		}
	}
	t.filesMu.Unlock()

	for _, r := range t.receivers(func(func(uint64, string) bool) {}) {
		at := LiveReceiver{Receiver: r}
		var heard float64
		if t.steering != nil {
			heard, at.Silent, at.Left = t.steering.Heard(r.ID)
		}
		// A repair symbol is as good as the source symbol that was lost.
		share := heard * float64(l.PayloadBytes+l.RepairBytes) / float64(max(l.PayloadBytes, 1))
		if l.PayloadBytes == 0 || r.Files >= l.FilesDone && l.FilesDone == l.Files {
			share = 1
		}
		at.Bytes = min(int64(share*float64(l.DoneBytes))+r.RepairedBytes, l.DoneBytes)
		l.Receivers = append(l.Receivers, at)
	}
}

// cutPiece places the newest piece in its stream.
type cutPiece struct {
	location     string
	offset, span int64
}

func (st *streaming) live(l *Live) {
	l.Files, l.Location = 1, st.whole.Location
	if p := st.newest.Load(); p != nil {
		under := st.session.Progress()
		l.DoneBytes = p.offset + p.span
		if i := slices.IndexFunc(under, func(u flute.Progress) bool { return u.Location == p.location }); i >= 0 {
			l.DoneBytes = p.offset + sentOf(under[i], p.span)
		}
	}
	written := map[string]int64{}
	for _, m := range st.window.Members() {
		written[m.Receiver] = m.Written
	}
	for _, r := range st.receivers() {
		at := LiveReceiver{Receiver: r, Bytes: written[r.ID]}
		if at.Missing = nil; st.steering != nil {
			_, at.Silent, at.Left = st.steering.Heard(r.ID)
		}
		l.Receivers = append(l.Receivers, at)
	}
}
