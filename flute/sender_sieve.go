package flute

import "time"

// Sieve chooses the source symbols of a file's one round, for a sender that knows
// what its receivers lack. The file is described, and can be repaired, as any other.
type Sieve interface {
	// Next returns the first block from sbn on that has anything to send, or else the number of blocks.
	Next(sbn int) int
	// Pick is given the symbols of each such block, in turn, and returns the ESIs to
	// send. A round that is begun again starts over.
	Pick(sbn int, block []byte) []int
	// Finish is called at the end of the round. It gives an unhashed file its digests.
	Finish(f *File)
}

// nextWanted returns the block with which the round goes on.
func (o *object) nextWanted(sbn int) int {
	if o.Sieve == nil {
		return sbn
	}
	return o.Sieve.Next(sbn)
}

// skipped reports whether the file's round has no packets.
func (o *object) skipped() bool {
	return o.Sieve != nil && o.Sieve.Next(0) >= o.File.OTI.Partition().Blocks()
}

// sift reads a lane's block, and cuts the lane down to what the sieve picks.
func (w *window) sift(l *lane) {
	if l.whole = w.sourceSymbol(l, 0) != nil; !l.whole {
		return
	}
	esis := l.Sieve.Pick(l.sbn, l.stripe)
	if len(esis) == l.k {
		return
	}
	share := (l.repairs*len(esis) + l.k - 1) / l.k
	if l.esis, l.source, l.early = esis, len(esis), 0; share > 0 {
		share = max(share, w.protection.repairs(l.File.OTI, len(esis)))
	} else if len(esis) == 0 {
		l.extra = 0
	}
	l.repairs = min(l.repairs, share)
	fewer := l.steps - (l.source+l.repairs)*max(l.Plan.Copies, 1) - l.extra
	l.steps, l.left, w.left = l.steps-fewer, l.left-fewer, w.left-fewer
}

// finishSieve announces a file that was kept out of the FDT for want of its digests.
func (s *Sender) finishSieve(o *object, now time.Time) {
	late := o.File.Unhashed()
	if o.Sieve.Finish(&o.File); late {
		s.lead(o, now)
	}
}
