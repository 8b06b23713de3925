// Package progress lays out the live display of a transfer, for a terminal of any size.
package progress

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/internal/units"
)

const (
	// mostWidth keeps the eye's way from a name to its figures short.
	mostWidth = 110
	leastBar  = 8
	gap       = "  "
	// The rate looks back only a little, to show a stall. The time left looks further, to hold still.
	rateSpan, speedSpan = 2 * time.Second, 8 * time.Second
)

// A speedometer turns a growing count into bytes a second.
type speedometer struct{ marks []mark }

type mark struct {
	at    time.Time
	bytes int64
}

func (s *speedometer) read(now time.Time, bytes int64, span time.Duration) float64 {
	if len(s.marks) > 0 && bytes < s.marks[0].bytes {
		s.marks = nil
	}
	s.marks = append(s.marks, mark{now, bytes})
	for len(s.marks) > 2 && now.Sub(s.marks[1].at) >= span {
		s.marks = s.marks[1:]
	}
	if first := s.marks[0]; now.After(first.at) {
		return float64(bytes-first.bytes) / now.Sub(first.at).Seconds()
	}
	return 0
}

// Overall is the display's head: what is under way, and how far the whole has come.
type Overall struct {
	Title       string  // a file's name, or what is being waited for
	Aside       string  // such as "file 2 of 9"
	Done, Total int64   // Total is 0 if it is not known; both are 0 before anything moves
	Speed       float64 // at which Done grows, in bytes a second
	Rate        float64 // on the network, in bytes a second
}

// Rows implements terminal.View.
func (o Overall) Rows(style terminal.Style, width, height int) []string {
	width = min(width, mostWidth)
	switch {
	case height < 1 || o.Title == "":
		return nil
	case o.Done == 0 && o.Total == 0:
		return []string{style.Paint(terminal.Faint, style.Cut(o.Title, width))}
	case height == 1:
		return []string{o.figures(style, width)}
	}
	aside := o.Aside
	if width-len(aside+gap) < min(terminal.Width(o.Title), 20) {
		aside = ""
	}
	if aside != "" {
		aside = gap + aside
	}
	title := style.Paint(terminal.Strong, style.Shorten(o.Title, width-len(aside)))
	return []string{title + style.Paint(terminal.Faint, aside), o.figures(style, width)}
}

// figures drops what matters least until the rest fits. Each keeps its width as it changes, so that the bar does too.
func (o Overall) figures(style terminal.Style, width int) string {
	rate := fmt.Sprintf("%11s", "0 bit/s")
	if o.Rate >= 1 {
		rate = fmt.Sprintf("%11s", units.FormatRate(int64(8*o.Rate)))
	}
	if o.Total <= 0 {
		return style.Cut(fmt.Sprintf("%s so far%s%s", units.FormatSize(o.Done), gap, strings.TrimSpace(rate)), width)
	}
	done, left := min(o.Done, o.Total), ""
	if o.Speed >= 1 && done < o.Total {
		left = timeLeft(float64(o.Total-done) / o.Speed)
	}
	left = fmt.Sprintf("%12s", left)
	size := fmt.Sprintf("%8s of %s", units.FormatSize(done), units.FormatSize(o.Total))
	for _, parts := range [][]string{{size, rate, left}, {rate, left}} {
		text := " " + percent(done, o.Total) + gap + strings.Join(parts, gap)
		if room := width - len(text); room >= 2*leastBar || room >= leastBar-1 && !slices.Contains(parts, size) {
			return style.Bar(terminal.Busy, done, o.Total, room) + strings.TrimRight(text, " ")
		}
	}
	return style.Cut(strings.Join(strings.Fields(percent(done, o.Total)+" "+rate+" "+left), " "), width)
}

// percent rounds down, so that 100% is true.
func percent(done, total int64) string {
	return fmt.Sprintf("%3d%%", int(100*float64(min(done, total))/float64(max(total, 1))))
}

func timeLeft(seconds float64) string {
	switch s := int64(math.Ceil(min(seconds, 1e9))); {
	case s >= 100*3600:
		return "days left"
	case s >= 3600:
		return fmt.Sprintf("%dh %02dm left", s/3600, s/60%60)
	case s >= 60:
		return fmt.Sprintf("%dm %02ds left", s/60, s%60)
	default:
		return fmt.Sprintf("%ds left", s)
	}
}

// FileName is the name that a location has in a receiver's folder. A listing has none, and is described.
func FileName(location string) string {
	if strings.HasPrefix(location, listing.Location) {
		return "the list of links, permissions and deletions"
	}
	if path, err := flute.LocationPath(location); err == nil {
		return path
	}
	return location
}

// Count writes a number with its noun, in the singular or the plural.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
