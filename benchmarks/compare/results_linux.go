package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"example.com/flutecast/internal/textenc"
)

const resultsVersion = 1

// The kinds of tool.
const (
	ours    = "flutecast"
	peer    = "peer"
	ceiling = "ceiling"
)

type results struct {
	Version int      `json:"version"`
	Machine string   `json:"machine"`
	Folder  string   `json:"folder"`
	Size    int64    `json:"size"`
	Skipped []string `json:"skipped,omitempty"`
	Rows    []row    `json:"rows"`
	// Scaling holds pairs: a load, then ten times that load.
	Scaling []series `json:"scaling,omitempty"`
}

// A series is the runs of one tool under one condition.
type series struct {
	Name     string   `json:"name"`
	Title    string   `json:"title"`
	Kind     string   `json:"kind"`
	Settings string   `json:"settings,omitempty"`
	Runs     []sample `json:"runs"`
}

type sample struct {
	Failure      string  `json:"failure,omitempty"`
	Seconds      float64 `json:"seconds"`
	Goodput      float64 `json:"goodput_mb_per_second"`
	WirePerByte  float64 `json:"wire_bytes_per_file_byte"`
	CPUPerGB     float64 `json:"cpu_seconds_per_gb"` // sender and all receivers
	SenderPeak   int64   `json:"sender_peak_bytes"`
	ReceiverPeak int64   `json:"receiver_peak_bytes"`
	KernelDrops  int64   `json:"kernel_drops"`
}

func loadResults(path string) (r results, err error) {
	text, err := os.ReadFile(path)
	if err == nil {
		text, err = textenc.ToUTF8(text)
	}
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	if err == nil && r.Version != resultsVersion {
		err = fmt.Errorf("format version %d is not supported, only %d", r.Version, resultsVersion)
	}
	if err != nil {
		return results{}, fmt.Errorf("read %s: %w", path, err)
	}
	return r, nil
}

func (r results) ownFailures() (n int) {
	for _, row := range append(slices.Clone(r.Rows), row{Tools: r.Scaling}) {
		for _, s := range row.Tools {
			if s.Kind == ours {
				n += s.failures()
			}
		}
	}
	return n
}

// bestPeer returns the highest median goodput of another tool, or 0.
func (r row) bestPeer() (best float64) {
	for _, s := range r.Tools {
		if s.Kind == peer {
			best = max(best, s.spread(goodput).median)
		}
	}
	return best
}

func goodput(s sample) float64      { return s.Goodput }
func seconds(s sample) float64      { return s.Seconds }
func senderPeak(s sample) float64   { return float64(s.SenderPeak) / (1 << 20) }
func receiverPeak(s sample) float64 { return float64(s.ReceiverPeak) / (1 << 20) }

type spread struct{ low, median, high float64 }

// spread covers the runs that delivered. Leaving failures out flatters the tool
// that had them, so they are always shown beside it.
func (s series) spread(value func(sample) float64) spread {
	var values []float64
	for _, run := range s.Runs {
		if run.Failure == "" {
			values = append(values, value(run))
		}
	}
	n := len(values)
	if n == 0 {
		return spread{}
	}
	slices.Sort(values)
	return spread{values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1]}
}

func (s series) failures() (n int) {
	for _, run := range s.Runs {
		if run.Failure != "" {
			n++
		}
	}
	return n
}
