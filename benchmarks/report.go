package benchmarks

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"example.com/flutecast/benchmarks/internal/chart"
	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
)

// A Result is what one case measured.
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
	return fmt.Sprintf("%s in %s, over loopback%s, seed %d.\n%s.\n%s",
		units.FormatSize(r.Size), textenc.Printable(r.Folder), path, r.Seed, r.Machine, repair)
}

var columns = []string{
	"Code", "Symbol", "Rate", "Receivers", "Loss", "Burst",
	"MB/s", "Seconds", "kpkt/s", "Wire/file", "CPU s/GB", "Send MiB", "Recv MiB", "Injected", "Kernel drops",
}

func mebibytes(n int64) float64 { return float64(n) / (1 << 20) }

func (r Result) cells() []string {
	speed := chart.Number(r.Goodput)
	if r.Failure != "" {
		speed = "failed"
	}
	return []string{
		r.Code, fmt.Sprint(r.SymbolSize), strings.TrimSuffix(strings.ReplaceAll(units.FormatRate(r.Rate), " ", ""), "bit/s"),
		fmt.Sprint(r.Receivers), units.FormatShare(r.Loss), fmt.Sprint(r.Burst),
		speed, chart.Number(r.Seconds), chart.Number(r.PacketsPerSecond / 1000), fmt.Sprintf("%.3f", r.WirePerByte), chart.Number(r.CPUPerGB),
		fmt.Sprintf("%.0f", mebibytes(r.SenderPeak)), fmt.Sprintf("%.0f", mebibytes(r.ReceiverPeak)),
		fmt.Sprintf("%.1f%%", 100*r.InjectedLoss), fmt.Sprint(r.KernelDrops),
	}
}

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

// WriteTable writes the report for a terminal.
func (r Report) WriteTable(w io.Writer) error {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "%s\t\n", strings.Join(columns, "\t"))
	for _, result := range r.Results {
		fmt.Fprintf(table, "%s\t\n", strings.Join(result.cells(), "\t"))
	}
	table.Flush()
	for _, line := range r.failures() {
		fmt.Fprintln(&text, "Failed:", line)
	}
	_, err := fmt.Fprintf(w, "%s\n\n%s", r.conditions(), &text)
	return err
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

var measures = []struct {
	title string
	value func(Result) float64
}{
	{"Verified goodput, MB/s (more is better)", func(r Result) float64 { return r.Goodput }},
	{"Wire bytes per file byte (less is better)", func(r Result) float64 { return r.WirePerByte }},
	{"CPU seconds per GB, all processes (less is better)", func(r Result) float64 { return r.CPUPerGB }},
	{"Peak memory of one process, MiB (less is better)", func(r Result) float64 { return mebibytes(max(r.SenderPeak, r.ReceiverPeak)) }},
}

func (r Report) chart(title string, value func(Result) float64) chart.Chart {
	c := chart.Chart{Title: title, Width: 560}
	for _, group := range r.groups() {
		g := chart.Group{Title: group[0].Group}
		for _, result := range group {
			bar := chart.Bar{Label: label(result, group), Text: "failed"}
			if result.Failure == "" {
				bar.Value, bar.Text = value(result), chart.Number(value(result))
			}
			c.Width = max(c.Width, 360+7*len(bar.Label))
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
		charts = append(charts, template.HTML(r.chart(m.title, m.value).SVG())) // SVG escapes its text
	}
	var rows [][]string
	for _, result := range r.Results {
		rows = append(rows, append(result.cells(), result.Scheme))
	}
	return page.Execute(w, map[string]any{
		"Time": r.Time.Format("2 January 2006, 15:04 MST"), "Conditions": r.conditions(), "Cases": len(r.Results), "Failures": r.failures(),
		"Charts": charts, "Columns": append(slices.Clone(columns), "Scheme used"), "Rows": rows,
	})
}
