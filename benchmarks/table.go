package benchmarks

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"example.com/flutecast/benchmarks/internal/chart"
	"example.com/flutecast/internal/units"
)

const tableWidth = 80

// A column has a short title if it is in the terminal's table too. The page and JSON have all.
type column struct {
	title, short string
	cell         func(Result) string
}

func measured(cell func(Result) string) func(Result) string {
	return func(r Result) string {
		if r.failed() {
			return ""
		}
		return cell(r)
	}
}

var columns = []column{
	{"Code", "Code", func(r Result) string { return r.Code }},
	{"Symbol", "Symbol", func(r Result) string { return fmt.Sprint(r.SymbolSize) }},
	{"Rate", "Rate", func(r Result) string {
		return strings.TrimSuffix(strings.ReplaceAll(units.FormatRate(r.Rate), " ", ""), "bit/s")
	}},
	{"Receivers", "Recv", func(r Result) string { return fmt.Sprint(r.Receivers) }},
	{"Loss", "Loss", func(r Result) string { return fmt.Sprintf("%.3g%%", 100*r.Loss) }},
	{"Burst", "Burst", func(r Result) string { return fmt.Sprint(r.Burst) }},
	{"MB/s", "MB/s", func(r Result) string {
		if r.failed() {
			return "failed"
		}
		return chart.Number(r.Goodput)
	}},
	{"Range", "Range", measured(func(r Result) string { return r.between(r.Spread.Goodput) })},
	{"Seconds", "", measured(func(r Result) string { return chart.Number(r.Seconds) })},
	{"kpkt/s", "", measured(func(r Result) string { return chart.Number(r.PacketsPerSecond / 1000) })},
	{"Wire/file", "Wire", measured(func(r Result) string { return fmt.Sprintf("%.3f", r.WirePerByte) })},
	{"CPU s/GB", "CPU", measured(func(r Result) string { return chart.Number(r.CPUPerGB) })},
	{"Peak MiB", "MiB", measured(func(r Result) string { return fmt.Sprintf("%.0f", peak(r)/mebibyte) })},
	{"Injected", "", measured(func(r Result) string { return fmt.Sprintf("%.1f%%", 100*r.InjectedLoss) })},
	{"Kernel drops", "", measured(func(r Result) string { return fmt.Sprint(r.KernelDrops) })},
	{"Scheme used", "", func(r Result) string { return r.Scheme }},
}

// between writes a spread, which a single run does not have.
func (r Result) between(span [2]float64) string {
	if r.Runs < 2 {
		return ""
	}
	return chart.Number(span[0]) + "-" + chart.Number(span[1])
}

const legend = "Symbol is the bytes of file in a packet, Recv the number of receivers, and Burst the packets lost in a row. " +
	"MB/s is the speed of a verified delivery, and Range that of the slowest and the fastest run. " +
	"Wire is the bytes sent for each byte of the file, CPU the seconds that all processes use for a GB, " +
	"and MiB the peak memory of the largest."

// WriteTable writes the report for a terminal, in 80 columns.
func (r Report) WriteTable(w io.Writer) error {
	shown := slices.DeleteFunc(slices.Clone(columns), func(c column) bool { return c.short == "" })
	widths, used := make([]int, len(shown)), 0
	for i, c := range shown {
		widths[i] = len(c.short)
		for _, result := range r.Results {
			widths[i] = max(widths[i], len(c.cell(result)))
		}
		used += widths[i]
	}
	gap := strings.Repeat(" ", min(max((tableWidth-used)/len(shown), 1), 2))

	var text strings.Builder
	row := func(cell func(column) string) {
		var line strings.Builder
		for i, c := range shown {
			fmt.Fprintf(&line, "%s%*s", gap, widths[i], cell(c))
		}
		text.WriteString(strings.TrimRight(line.String(), " ") + "\n")
	}
	text.WriteString(fill(r.conditions()) + "\n")
	row(func(c column) string { return c.short })
	for _, group := range r.groups() {
		if group[0].Group != "" {
			text.WriteString(fill(group[0].Group))
		}
		for _, result := range group {
			row(func(c column) string { return c.cell(result) })
		}
	}
	text.WriteString("\n" + fill(legend))
	for _, line := range r.failures() {
		text.WriteString(fill("Failed: " + line))
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// fill breaks text into lines that fit the table.
func fill(text string) string {
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && len(lines[last]+" "+word) <= tableWidth {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return strings.Join(lines, "\n") + "\n"
}
