// Package benchmarks is the engine behind "flutecast bench". It sends a file
// over loopback multicast under a range of conditions, with the sender and each
// receiver in a process of its own, and checks every copy.
//
// The folder compare holds the comparison with other tools.
package benchmarks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/fec"
	"example.com/flutecast/internal/units"
)

// Limits on a sweep.
const (
	maxReceivers = 64
	maxCases     = 1000
	maxRuns      = 1000
	maxLoss      = 0.9
	minSymbol    = 64
	maxSymbol    = 8960 // what a jumbo frame holds
)

// A Case is the conditions of one transfer.
type Case struct {
	Group      string  `json:"group,omitempty"` // the heading that it is shown under
	Code       string  `json:"code"`            // as fec.ParseCode reads it
	SymbolSize int     `json:"symbol_size"`
	Rate       int64   `json:"rate"` // bits a second; 0 is no limit
	Receivers  int     `json:"receivers"`
	Loss       float64 `json:"loss"`
	// Burst is the mean number of packets lost in a row. With 1, each packet is
	// lost independently.
	Burst int `json:"burst"`
}

// Axes lists the values to try. An empty list keeps to the usual value: the
// automatic code, the default symbol size, no rate limit, one receiver, no loss.
type Axes struct {
	Codes       []string
	SymbolSizes []int
	Rates       []int64
	Receivers   []int
	Losses      []float64
	Bursts      []int
}

func cross[T any](cases []Case, values []T, set func(*Case, T)) []Case {
	if len(values) == 0 || len(cases) > maxCases { // Validate refuses that many
		return cases
	}
	var all []Case
	for _, c := range cases {
		for _, v := range values {
			set(&c, v)
			all = append(all, c)
		}
	}
	return all
}

func (a Axes) product(group string) []Case {
	cases := []Case{{Group: group, Code: fec.CodeAuto.String(), SymbolSize: fec.DefaultSymbolLength, Receivers: 1, Burst: 1}}
	cases = cross(cases, a.Codes, func(c *Case, v string) { c.Code = v })
	cases = cross(cases, a.SymbolSizes, func(c *Case, v int) { c.SymbolSize = v })
	cases = cross(cases, a.Rates, func(c *Case, v int64) { c.Rate = v })
	cases = cross(cases, a.Receivers, func(c *Case, v int) { c.Receivers = v })
	cases = cross(cases, a.Losses, func(c *Case, v float64) { c.Loss = v })
	cases = cross(cases, a.Bursts, func(c *Case, v int) {
		if c.Burst = v; c.Loss == 0 {
			c.Burst = 1
		}
	})
	return slices.Compact(cases)
}

// Cases returns every combination of the values. With no values at all, it
// returns a tour that varies one condition at a time.
func (a Axes) Cases() []Case {
	if len(a.Codes)+len(a.SymbolSizes)+len(a.Rates)+len(a.Receivers)+len(a.Losses)+len(a.Bursts) > 0 {
		return a.product("")
	}
	five := []float64{0.05}
	return slices.Concat(
		Axes{Receivers: []int{1, 2, 4}}.product("Receivers"),
		Axes{Losses: []float64{0.01, 0.05, 0.2}}.product("Independent loss"),
		Axes{Losses: five, Bursts: []int{10, 100}}.product("Bursts, at 5% loss"),
		Axes{Codes: []string{"rs", "raptor", "raptorq"}, Losses: five}.product("Code, at 5% loss"),
		Axes{SymbolSizes: []int{512, 1024, fec.DefaultSymbolLength}}.product("Symbol size"),
		Axes{Rates: []int64{500e6, 1e9, 5e9}}.product("Rate"),
	)
}

func (c Case) policy() (fec.Policy, error) {
	code, err := fec.ParseCode(c.Code)
	return fec.Policy{Code: code, SymbolLength: c.SymbolSize, ExpectLoss: c.Loss, FastLink: c.Rate == 0 || c.Rate > 2e9}, err
}

func (c Case) validate() error {
	switch {
	case c.Receivers < 1 || c.Receivers > maxReceivers:
		return fmt.Errorf("%d receivers is outside 1 to %d", c.Receivers, maxReceivers)
	case c.SymbolSize < minSymbol || c.SymbolSize > maxSymbol:
		return fmt.Errorf("symbol size %d is outside %d to %d", c.SymbolSize, minSymbol, maxSymbol)
	case c.Loss < 0 || c.Loss > maxLoss:
		return fmt.Errorf("loss %s is outside 0%% to %s", units.FormatShare(c.Loss), units.FormatShare(maxLoss))
	case c.Burst < 1:
		return fmt.Errorf("burst %d is under 1", c.Burst)
	case c.Burst > 1 && c.Loss > float64(c.Burst)/float64(c.Burst+1):
		return fmt.Errorf("bursts of %d cannot add up to %s loss", c.Burst, units.FormatShare(c.Loss))
	}
	policy, err := c.policy()
	return cmp.Or(err, policy.Validate())
}

// A Sweep is a series of transfers.
type Sweep struct {
	Cases []Case
	Size  int64  // of the file
	Seed  uint64 // of the file's content and of the loss
	Dir   string // for the files; "" prefers memory

	// Runs is how often each case is measured; 0 is once. A run repeats the
	// transfer until it has measured RunTime, or has made 32 transfers.
	Runs    int
	RunTime time.Duration

	OneWay    bool // receivers cannot ask for repair
	NoOffload bool

	// Worker is the command line of a program that calls Work.
	Worker []string
	// OnResult, if set, is called after each case's last run.
	OnResult func(Result)
	// OnRun, if set, is called before each run, with how many of all runs are over.
	OnRun func(next Case, done, total int)
}

// Validate reports a fault in the sweep before any time is spent on it.
func (s Sweep) Validate() error {
	switch {
	case s.Size < 1:
		return errors.New("the file's size must be at least 1 byte")
	case len(s.Cases) > maxCases:
		return fmt.Errorf("a sweep may have at most %d cases", maxCases)
	case s.Runs < 0 || s.Runs > maxRuns:
		return fmt.Errorf("%d runs is outside 1 to %d", s.Runs, maxRuns)
	case len(s.Worker) == 0:
		return errors.New("no worker program")
	}
	for _, c := range s.Cases {
		if err := c.validate(); err != nil {
			return err
		}
	}
	return nil
}

// Run measures each case. A transfer that fails is a Result, not an error. If
// ctx ends, the report holds the runs done so far.
func (s Sweep) Run(ctx context.Context) (Report, error) {
	report := Report{Machine: usage.Machine(), Time: time.Now().Truncate(time.Second), Size: s.Size, Seed: s.Seed, OneWay: s.OneWay}
	if err := s.Validate(); err != nil {
		return report, err
	}
	copies := 1
	for _, c := range s.Cases {
		copies = max(copies, 1+c.Receivers)
	}
	scratch, err := payload.Scratch(s.Dir, int64(copies)*s.Size)
	if err != nil {
		return report, err
	}
	defer os.RemoveAll(scratch)
	report.Folder = filepath.Dir(scratch)
	file := filepath.Join(scratch, "payload.bin")
	if err := payload.Write(file, s.Size, s.Seed); err != nil {
		return report, err
	}
	report.Results = s.takeTurns(ctx, file)
	return report, ctx.Err()
}
