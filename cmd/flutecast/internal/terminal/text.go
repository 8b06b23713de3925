package terminal

import (
	"strings"

	"github.com/mattn/go-runewidth"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"example.com/flutecast/internal/textenc"
)

// Style is what a terminal can show. The zero Style is plain ASCII.
type Style struct{ Colour, Unicode bool }

// A Tone is a colour or a weight, as its ECMA-48 parameter.
type Tone string

// The tones.
const (
	Plain   Tone = ""
	Strong  Tone = "1"
	Faint   Tone = "2"
	Bad     Tone = "31"
	Good    Tone = "32"
	Notable Tone = "33"
	Busy    Tone = "36"
)

// Paint colours text, if the terminal has colours.
func (s Style) Paint(tone Tone, text string) string {
	if !s.Colour || tone == Plain || strings.TrimSpace(text) == "" {
		return text
	}
	return "\x1b[" + string(tone) + "m" + text + "\x1b[0m"
}

// Bar draws done of total, in so many columns.
func (s Style) Bar(tone Tone, done, total int64, width int) string {
	bar := mpb.BarStyle().Filler("#").Tip("#").Padding("-")
	if s.Unicode {
		bar = bar.Lbound("").Rbound("").Filler("━").Tip("━").Padding("─")
	}
	paint := func(tone Tone) func(string) string { return func(text string) string { return s.Paint(tone, text) } }
	var text strings.Builder
	_ = bar.FillerMeta(paint(tone)).TipMeta(paint(tone)).PaddingMeta(paint(Faint)).Build().
		Fill(&text, decor.Statistics{AvailableWidth: width, Total: max(total, 1), Current: min(max(done, 0), total)}) // a Builder cannot fail
	return text.String()
}

// Width returns the columns that text takes, once it is printable.
func Width(text string) int { return runewidth.StringWidth(textenc.Printable(text)) }

func (s Style) ellipsis() string {
	if s.Unicode {
		return "…"
	}
	return ".."
}

// Cut makes text printable, and cuts its end off if it is wider than width.
func (s Style) Cut(text string, width int) string {
	if width <= Width(s.ellipsis()) {
		return runewidth.Truncate(textenc.Printable(text), max(width, 0), "")
	}
	return runewidth.Truncate(textenc.Printable(text), width, s.ellipsis())
}

// Shorten is Cut, but takes out the middle, since the names of files and hosts differ most at their ends.
func (s Style) Shorten(name string, width int) string {
	room := width - Width(s.ellipsis())
	if Width(name) <= width || room < 4 {
		return s.Cut(name, width)
	}
	name = textenc.Printable(name)
	head := runewidth.Truncate(name, room/3, "")
	return head + s.ellipsis() + runewidth.TruncateLeft(name, Width(name)-(room-Width(head)), "")
}

// Pad adds spaces to plain text, up to width.
func Pad(text string, width int) string { return runewidth.FillRight(text, width) }

// Wrap puts first before the first word, and starts a line with indent wherever the next word would pass width.
func Wrap(first, indent string, words []string, width int) (lines []string) {
	line := first
	for i, word := range words {
		switch {
		case i == 0:
			line += word
		case Width(line+" "+word) > width:
			lines, line = append(lines, line), indent+word
		default:
			line += " " + word
		}
	}
	return append(lines, line)
}
