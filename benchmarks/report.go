package benchmarks

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/benchmarks/internal/chart"
	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
)

// A Result is what one case measured. Its figures are those of one transfer: the
// median over the runs, or for memory the highest.
type Result struct {
	Case

	Failure string `json:"failure,omitempty"` // empty if every copy was verified
	Scheme  string `json:"scheme"`            // the code that was used

	Seconds          float64 `json:"seconds"` // from the sender's start to the last receiver
	Goodput          float64 `json:"goodput_mb_per_second"`
	PacketsPerSecond float64 `json:"packets_per_second"`
	// WirePerByte counts Ethernet frames, and the bodies of unicast repair.
	WirePerByte float64 `json:"wire_bytes_per_file_byte"`
	// RepairedBytes were sent because receivers asked for them.
	RepairedBytes int64   `json:"repaired_bytes"`
	CPUPerGB      float64 `json:"cpu_seconds_per_gb"` // of the sender and all receivers
	SenderPeak    int64   `json:"sender_peak_bytes"`  // resident memory
	ReceiverPeak  int64   `json:"receiver_peak_bytes"`
	InjectedLoss  float64 `json:"injected_loss"`
	KernelDrops   uint64  `json:"kernel_drops"`
	SendMode      string  `json:"send_mode"`
	ReceiveMode   string  `json:"receive_mode"`

	Runs      int    `json:"runs"`
	Transfers int    `json:"transfers"` // in all runs together
	Spread    Spread `json:"spread,omitzero"`
}

// A Report is the results of a sweep, and its conditions.
type Report struct {
	Machine string    `json:"machine"`
	Time    time.Time `json:"time"`
	Folder  string    `json:"folder"`
	Size    int64     `json:"size"`
	Seed    uint64    `json:"seed"`
	OneWay  bool      `json:"one_way"`
	Results []Result  `json:"results,omitempty"`
}

// terms describes each of a case's conditions.
func (c Case) terms() []string {
	receivers, rate, loss, burst := fmt.Sprint(c.Receivers, " receivers"), "max rate", "no loss", "independent"
	if c.Receivers == 1 {
		receivers = "1 receiver"
	}
	if c.Rate > 0 {
		rate = units.FormatRate(c.Rate)
	}
	if c.Loss > 0 {
		loss = units.FormatShare(c.Loss) + " loss"
	}
	if c.Burst > 1 {
		burst = fmt.Sprint("bursts of ", c.Burst)
	}
	return []string{c.Code, fmt.Sprint(c.SymbolSize, " B"), rate, receivers, loss, burst}
}

func (c Case) String() string {
	terms := c.terms()
	if c.Burst <= 1 {
		terms = terms[:len(terms)-1]
	}
	return strings.Join(terms, ", ")
}

func (r Report) conditions() string {
	repair, path := "Receivers may ask for repair.", ""
	if r.OneWay {
		repair = "Receivers cannot ask for repair."
	}
	if i := slices.IndexFunc(r.Results, func(r Result) bool { return r.SendMode != "" }); i >= 0 {
		path = fmt.Sprintf(" (%s, %s)", r.Results[i].SendMode, r.Results[i].ReceiveMode)
	}
	return fmt.Sprintf("%s in %s, over loopback%s, seed %d.\n%s.\n%s %s",
		units.FormatSize(r.Size), textenc.Printable(r.Folder), path, r.Seed, r.Machine, repair, r.method())
}

// method says how often the cases ran. After an interruption, some have had one run more than others.
func (r Report) method() string {
	runs := figures(slices.DeleteFunc(slices.Clone(r.Results), Result.failed), func(r Result) float64 { return float64(r.Runs) })
	switch {
	case len(runs) == 0 || slices.Max(runs) < 2:
		return "Each case ran once."
	case slices.Min(runs) < slices.Max(runs):
		return fmt.Sprintf("Figures are the medians of %v or %v runs.", slices.Min(runs), slices.Max(runs))
	}
	return fmt.Sprintf("Figures are the medians of %v runs.", runs[0])
}

const mebibyte = 1 << 20

func (r Report) failures() (lines []string) {
	for _, result := range r.Results {
		if result.Failure != "" {
			lines = append(lines, fmt.Sprintf("%v: %s", result.Case, textenc.Printable(result.Failure)))
		}
	}
	return lines
}

// groups cuts the results where the heading changes.
func (r Report) groups() (groups [][]Result) {
	for i, result := range r.Results {
		if i == 0 || result.Group != r.Results[i-1].Group {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], result)
	}
	return groups
}

// label names a result by the conditions that vary within its group.
func label(r Result, group []Result) string {
	var varied []string
	for i, term := range r.terms() {
		if slices.ContainsFunc(group, func(other Result) bool { return other.terms()[i] != term }) {
			varied = append(varied, term)
		}
	}
	if len(varied) == 0 {
		return r.String()
	}
	return strings.Join(varied, ", ")
}

// A measure is what one chart shows.
type measure struct {
	title  string
	value  func(Result) float64
	spread func(Spread) [2]float64
	unit   float64
}

var measures = []measure{
	{"Verified goodput, MB/s (more is better)", goodput, func(s Spread) [2]float64 { return s.Goodput }, 1},
	{"Wire bytes per file byte (less is better)", wirePerByte, func(s Spread) [2]float64 { return s.WirePerByte }, 1},
	{"CPU seconds per GB, all processes (less is better)", cpuPerGB, func(s Spread) [2]float64 { return s.CPUPerGB }, 1},
	{"Peak memory of one process, MiB (less is better)", peak, func(s Spread) [2]float64 { return s.Peak }, mebibyte},
}

func (r Report) chart(m measure) chart.Chart {
	c := chart.Chart{Title: m.title, Width: 560}
	for _, group := range r.groups() {
		g := chart.Group{Title: group[0].Group}
		for _, result := range group {
			bar := chart.Bar{Label: label(result, group), Text: "failed"}
			if !result.failed() {
				span := m.spread(result.Spread)
				bar.Value = m.value(result) / m.unit
				bar.Text = chart.Number(bar.Value)
				if low, high := span[0]/m.unit, span[1]/m.unit; chart.Number(low) != chart.Number(high) {
					bar.Low, bar.High, bar.Text = low, high, bar.Text+" ("+result.between([2]float64{low, high})+")"
				}
			}
			if result.Runs > 1 {
				c.Note = "Where the runs differ, a whisker spans the lowest and the highest."
			}
			c.Width = max(c.Width, 400+7*len(bar.Label))
			g.Bars = append(g.Bars, bar)
		}
		c.Groups = append(c.Groups, g)
	}
	return c
}

//go:embed report.html
var pageSource string

// WriteHTML writes the report as one page that needs no other file.
func (r Report) WriteHTML(w io.Writer) error {
	page, err := template.New("page").Parse(pageSource)
	if err != nil {
		return err
	}
	var charts []template.HTML
	for _, m := range measures {
		charts = append(charts, template.HTML(r.chart(m).SVG())) // SVG escapes its text
	}
	var titles []string
	rows := make([][]string, len(r.Results))
	for _, c := range columns {
		titles = append(titles, c.title)
		for i, result := range r.Results {
			rows[i] = append(rows[i], c.cell(result))
		}
	}
	return page.Execute(w, map[string]any{
		"Time": r.Time.Format("2 January 2006, 15:04 MST"), "Conditions": r.conditions(), "Cases": len(r.Results), "Failures": r.failures(),
		"Charts": charts, "Columns": titles, "Rows": rows,
	})
}
