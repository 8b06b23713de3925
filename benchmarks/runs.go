package benchmarks

import (
	"context"
	"slices"
	"time"
)

// mostTransfers bounds a run of a file so small that starting the processes takes all the time.
const mostTransfers = 32

// A Spread holds the lowest and the highest figure of a case's runs.
type Spread struct {
	Goodput     [2]float64 `json:"goodput_mb_per_second"`
	WirePerByte [2]float64 `json:"wire_bytes_per_file_byte"`
	CPUPerGB    [2]float64 `json:"cpu_seconds_per_gb"`
	Peak        [2]float64 `json:"peak_bytes"` // of the largest process
}

// conditions is the same for two cases that only stand under different headings.
func (c Case) conditions() Case {
	c.Group = ""
	return c
}

// takeTurns gives each case one run before any has its next, so that a busy spell
// of the machine widens the spread of all, and does not lower the figure of one.
func (s Sweep) takeTurns(ctx context.Context, file string) (results []Result) {
	runs, rounds := map[Case][]Result{}, max(s.Runs, 1)
	if s.RunTime > 0 && len(s.Cases) > 0 { // the first transfer pays for cold caches
		s.measure(ctx, s.Cases[0], file)
	}
	for round := range rounds {
		for i, c := range s.Cases {
			earlier := runs[c.conditions()]
			if ctx.Err() == nil && len(earlier) == round && !slices.ContainsFunc(earlier, Result.failed) {
				if s.OnRun != nil {
					s.OnRun(c, round*len(s.Cases)+i, rounds*len(s.Cases))
				}
				if r := s.run(ctx, c, file); ctx.Err() == nil {
					runs[c.conditions()] = append(earlier, r)
				}
			}
			if done := runs[c.conditions()]; round == rounds-1 && len(done) > 0 {
				results = append(results, s.summarise(c, done))
				if s.OnResult != nil {
					s.OnResult(results[len(results)-1])
				}
			}
		}
	}
	return results
}

func (r Result) failed() bool { return r.Failure != "" }

// run repeats a transfer until RunTime has been measured, and returns the mean.
func (s Sweep) run(ctx context.Context, c Case, file string) Result {
	var transfers []Result
	for measured := time.Duration(0); len(transfers) == 0 || measured < s.RunTime && len(transfers) < mostTransfers; {
		r := s.measure(ctx, c, file)
		if r.Transfers = 1; r.failed() {
			return r
		}
		transfers, measured = append(transfers, r), measured+time.Duration(r.Seconds*float64(time.Second))
	}
	return s.merge(transfers, mean)
}

// summarise takes the median of a case's runs. One failure fails the case.
func (s Sweep) summarise(c Case, runs []Result) Result {
	r := runs[len(runs)-1]
	if !r.failed() {
		r = s.merge(runs, median)
		span := func(figure func(Result) float64) [2]float64 {
			all := figures(runs, figure)
			return [2]float64{slices.Min(all), slices.Max(all)}
		}
		r.Spread = Spread{span(goodput), span(wirePerByte), span(cpuPerGB), span(peak)}
	}
	r.Case, r.Runs = c, len(runs)
	return r
}

func goodput(r Result) float64     { return r.Goodput }
func wirePerByte(r Result) float64 { return r.WirePerByte }
func cpuPerGB(r Result) float64    { return r.CPUPerGB }
func peak(r Result) float64        { return float64(max(r.SenderPeak, r.ReceiverPeak)) }

// merge makes one result of several. Peaks of memory stay peaks.
func (s Sweep) merge(all []Result, middle func([]float64) float64) Result {
	of := func(figure func(Result) float64) float64 { return middle(figures(all, figure)) }
	m := all[0]
	m.Seconds = of(func(r Result) float64 { return r.Seconds })
	m.Goodput = float64(s.Size) / 1e6 / m.Seconds
	m.PacketsPerSecond = of(func(r Result) float64 { return r.PacketsPerSecond * r.Seconds }) / m.Seconds
	m.WirePerByte, m.CPUPerGB = of(wirePerByte), of(cpuPerGB)
	m.InjectedLoss = of(func(r Result) float64 { return r.InjectedLoss })
	m.RepairedBytes = int64(of(func(r Result) float64 { return float64(r.RepairedBytes) }))
	m.KernelDrops = uint64(of(func(r Result) float64 { return float64(r.KernelDrops) }))
	for _, r := range all[1:] {
		m.SenderPeak, m.ReceiverPeak = max(m.SenderPeak, r.SenderPeak), max(m.ReceiverPeak, r.ReceiverPeak)
		m.Transfers += r.Transfers
	}
	return m
}

func figures(results []Result, figure func(Result) float64) (all []float64) {
	for _, r := range results {
		all = append(all, figure(r))
	}
	return all
}

func mean(all []float64) (sum float64) {
	for _, v := range all {
		sum += v
	}
	return sum / float64(len(all))
}

func median(all []float64) float64 {
	slices.Sort(all)
	return (all[(len(all)-1)/2] + all[len(all)/2]) / 2
}
