package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"example.com/flutecast/benchmarks/internal/chart"
	"example.com/flutecast/internal/units"
)

func tableLine(w io.Writer, cells ...string) { fmt.Fprintf(w, "| %s |\n", strings.Join(cells, " | ")) }

func tableHead(w io.Writer, title string, cells ...string) {
	fmt.Fprintf(w, "\n### %s\n\n", title)
	tableLine(w, cells...)
	fmt.Fprintf(w, "|---|%s\n", strings.Repeat("--:|", len(cells)-1))
}

// cell leaves a value that was not measured empty.
func cell(v float64) string {
	if v == 0 {
		return ""
	}
	return chart.Number(v)
}

func ratio(a, b float64) string {
	if a == 0 || b == 0 {
		return ""
	}
	return fmt.Sprintf("%.1f×", a/b)
}

func (s series) failed() string { return fmt.Sprintf("%d of %d", s.failures(), len(s.Runs)) }

func (r results) conditions() string {
	files := units.FormatSize(r.Size)
	if slices.ContainsFunc(r.Rows, func(r row) bool { return r.FileSize > 0 }) {
		files = "Files"
		if len(r.Scaling) > 0 || slices.ContainsFunc(r.Rows, func(r row) bool { return r.FileSize == 0 }) {
			files = units.FormatSize(r.Size) + ", unless a row names its size,"
		}
	}
	return fmt.Sprintf("%s in %s, MTU 1500, every host on one machine: %s.", files, r.Folder, r.Machine)
}

func (r results) writeMarkdown(w io.Writer) {
	fmt.Fprintln(w, r.conditions(), "Figures are medians of the runs that delivered.")
	for _, skipped := range r.Skipped {
		fmt.Fprintf(w, "Not run: %s.\n", skipped)
	}
	for _, row := range r.Rows {
		row.writeMarkdown(w)
	}
	if len(r.Scaling) > 0 {
		tableHead(w, "Scaling", "Files", "Seconds", "Growth", "Sender MiB", "Growth", "Receiver MiB", "Growth", "Failed")
	}
	for i, s := range r.Scaling {
		var base series
		if i%2 == 1 {
			base = r.Scaling[i-1]
		}
		cells := []string{s.Title}
		for _, value := range []func(sample) float64{seconds, senderPeak, receiverPeak} {
			cells = append(cells, cell(s.spread(value).median), ratio(s.spread(value).median, base.spread(value).median))
		}
		tableLine(w, append(cells, s.failed())...)
	}
}

func (r row) writeMarkdown(w io.Writer) {
	tableHead(w, r.String(), "Tool", "MB/s", "Range", "To best peer", "Failed", "Wire/file", "CPU s/GB", "Sender MiB", "Receiver MiB", "Kernel drops")
	var settings []string
	for _, s := range r.Tools {
		speed, span := s.spread(goodput), ""
		if speed.high > 0 {
			span = cell(speed.low) + "–" + cell(speed.high)
		}
		tableLine(w, s.Title, cell(speed.median), span, ratio(speed.median, r.bestPeer()), s.failed(),
			cell(s.spread(func(s sample) float64 { return s.WirePerByte }).median),
			cell(s.spread(func(s sample) float64 { return s.CPUPerGB }).median),
			cell(s.spread(senderPeak).median), cell(s.spread(receiverPeak).median),
			fmt.Sprintf("%.0f", s.spread(func(s sample) float64 { return float64(s.KernelDrops) }).median))
		if s.Settings != "" {
			settings = append(settings, fmt.Sprintf("- %s: `%s`", s.Title, s.Settings))
		}
	}
	fmt.Fprintf(w, "\n%s\n", strings.Join(settings, "\n"))
}

// chart leaves the ceilings to the tables, as they would dwarf everything else.
func (r results) chart() chart.Chart {
	c := chart.Chart{
		Title: "Verified goodput, MB/s, from sender start to the last copy", Width: 780,
		Note: r.conditions() + "\nMedians, with the slowest and fastest run. With loss, batches are always cut into packets.",
	}
	for _, row := range r.Rows {
		g := chart.Group{Title: row.String()}
		for _, s := range slices.DeleteFunc(slices.Clone(row.Tools), func(s series) bool { return s.Kind == ceiling }) {
			speed := s.spread(goodput)
			bar := chart.Bar{Label: s.Title, Value: speed.median, Low: speed.low, High: speed.high, Text: cell(speed.median), Style: chart.Other}
			if s.Kind == ours {
				if bar.Style = chart.Variant; s.Name == ours {
					bar.Style = chart.Main
				}
				if times := ratio(speed.median, row.bestPeer()); times != "" {
					bar.Text += " (" + times + ")"
				}
			}
			if s.failures() > 0 {
				bar.Text = strings.TrimPrefix(bar.Text+", "+s.failed()+" failed", ", ")
			}
			g.Bars = append(g.Bars, bar)
		}
		c.Groups = append(c.Groups, g)
	}
	return c
}
