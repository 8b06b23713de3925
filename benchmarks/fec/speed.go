package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"example.com/flutecast/fec"
)

// timer returns the usual time for one block.
type timer func() (time.Duration, error)

// contest sets our coder against another on blocks of the same size.
type contest struct {
	work, rival  string
	bytes        int
	ours, theirs timer
}

// speed prints the median of some rounds. The two sides take turns, so that a
// change in the machine's load falls on both.
func speed(ctx context.Context, w io.Writer, rounds int) error {
	fmt.Fprintln(w, "work\tMB/s\tagainst\tMB/s\tratio\tleast\tmost")
	for _, setUp := range []func() ([]contest, error){
		againstLibrary,
		func() ([]contest, error) { return againstCrate(ctx, 1000) },
		func() ([]contest, error) { return againstCrate(ctx, 10000) },
		func() ([]contest, error) { return againstRaptorQ(1000) },
		func() ([]contest, error) { return againstRaptorQ(8192) },
	} {
		contests, err := setUp()
		if err != nil {
			return err
		}
		for _, c := range contests {
			if err := c.hold(w, rounds); err != nil {
				return fmt.Errorf("%s: %w", c.work, err)
			}
		}
	}
	return nil
}

func (c contest) hold(w io.Writer, rounds int) error {
	var rates [2][]float64
	var ratios []float64
	for round := range rounds {
		for side, measure := range []timer{c.ours, c.theirs} {
			elapsed, err := measure()
			if err != nil {
				return err
			}
			rates[side] = append(rates[side], float64(c.bytes)/1e6/elapsed.Seconds())
		}
		ratios = append(ratios, rates[0][round]/rates[1][round])
	}
	fmt.Fprintf(w, "%s\t%.0f\t%s\t%.0f\t%.2f\t%.2f\t%.2f\n",
		c.work, median(rates[0]), c.rival, median(rates[1]), median(ratios), slices.Min(ratios), slices.Max(ratios))
	return nil
}

// contests returns the encoding and the decoding of b against a rival's.
func (b *block) contests(rival string, encode, decode timer) []contest {
	work := fmt.Sprintf("%v K=%d ", b.oti.ID, b.k)
	return []contest{
		{work + "encode", rival, len(b.source), timed(b.encode), encode},
		{work + "decode", rival, len(b.source), timed(b.decode), decode},
	}
}

func againstRaptorQ(k int) ([]contest, error) {
	b, err := newLossyBlock(fec.Raptor, k)
	if err != nil {
		return nil, err
	}
	q, err := newLossyBlock(fec.RaptorQ, k)
	if err != nil {
		return nil, err
	}
	return b.contests("our RaptorQ", timed(q.encode), timed(q.decode)), nil
}

// timed measures as codec-peer does: the median of at least 5 runs and 150 ms.
func timed(work func() error) timer {
	return func() (time.Duration, error) {
		var samples []time.Duration
		for began := time.Now(); len(samples) < 5 || time.Since(began) < 150*time.Millisecond; {
			start := time.Now()
			if err := work(); err != nil {
				return 0, err
			}
			samples = append(samples, time.Since(start))
		}
		return median(samples), nil
	}
}

func median[T float64 | time.Duration](samples []T) T {
	slices.Sort(samples)
	return samples[len(samples)/2]
}
