package session

import (
	"math"
	"slices"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/sparse"
	"example.com/flutecast/internal/surveywire"
)

// leastZeros is the fewest symbols of zeros that are left out. A block with such a
// run stays unfinished at the receivers until the round is over, which has its cost.
const leastZeros = 16

// nothing is the sieve of a file that nobody lacks.
type nothing struct{}

func (nothing) Next(int) int           { return math.MaxInt32 }
func (nothing) Pick(int, []byte) []int { return nil }
func (nothing) Finish(*flute.File)     {}

// sieve picks the symbols that somebody lacks, less runs of zeros, and hashes an unhashed
// file on the way. It always picks the last, which carries the close-object flag.
// The state machine calls it, and so under the session's lock.
type sieve struct {
	session *Session
	file    *stamped
	lacking span.Set
	blocks  fec.Partition
	symbol  int64 // bytes

	sums   digests // nil if the file has them
	next   int     // after the last block that was picked from
	picked []int
}

func (s *Session) newSieve(f *flute.File, lacking span.Set) *sieve {
	v := &sieve{session: s, file: s.stamped[f.Stamp], lacking: lacking, blocks: f.OTI.Partition(), symbol: int64(f.OTI.SymbolLength)}
	if f.Unhashed() {
		v.sums = newDigests(s.cfg.MD5, s.cfg.Signer != nil)
	}
	return v
}

// Next implements flute.Sieve.
func (v *sieve) Next(sbn int) int {
	next := v.blocks.Blocks() - 1
	if sbn > next {
		return sbn
	}
	if rest := v.lacking.After(v.blocks.First(sbn) * v.symbol); len(rest) > 0 {
		first, _ := v.blocks.Locate(rest[0].From / v.symbol)
		next = min(next, first)
	}
	return max(next, sbn)
}

// Pick implements flute.Sieve.
func (v *sieve) Pick(sbn int, block []byte) []int {
	if sbn < v.next {
		v.file.zeros = nil
		v.sums.reset()
	}
	v.next = sbn + 1
	start, k := v.blocks.First(sbn)*v.symbol, v.blocks.K(sbn)
	offset := func(esi int) int64 { return start + int64(esi)*v.symbol }
	_, _ = v.sums.Write(block[:min(int64(len(block)), v.file.version.size-start)]) // a hash does not fail

	optional := k
	if v.next == v.blocks.Blocks() {
		optional--
	}
	lacking, picked := v.lacking.After(start), v.picked[:0]
	for esi := 0; esi < optional; {
		end := esi
		for end < optional && sparse.Zero(block[int64(end)*v.symbol:][:v.symbol]) {
			end++
		}
		if v.omit(offset(esi), offset(end)) {
			esi = end
			continue
		}
		for end = max(end, esi+1); esi < end; esi++ {
			for len(lacking) > 0 && lacking[0].To <= offset(esi) {
				lacking = lacking[1:]
			}
			if len(lacking) > 0 && lacking[0].From < offset(esi+1) {
				picked = append(picked, esi)
			}
		}
	}
	if optional < k {
		picked = append(picked, optional)
	}
	if v.picked = picked; len(picked) == k { // only its length is looked at
		return picked
	}
	return slices.Clone(picked)
}

// omit notes a run of zeros, if that is to be left out.
func (v *sieve) omit(from, to int64) bool {
	if from == to {
		return false
	}
	if zeros := v.file.zeros; len(zeros) == 0 || zeros[len(zeros)-1].To < from {
		if to-from < leastZeros*v.symbol || v.session.zeroRuns >= surveywire.MaxZeros {
			return false
		}
		v.session.zeroRuns++
	}
	v.file.zeros = v.file.zeros.Add(from, to)
	return true
}

// Finish implements flute.Sieve.
func (v *sieve) Finish(f *flute.File) {
	if v.sums != nil {
		v.session.complete(f, v.sums)
	}
}
