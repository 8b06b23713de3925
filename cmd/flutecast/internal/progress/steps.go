package progress

import (
	"fmt"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
)

// Steps is the display of work that is counted in steps of about equal length.
type Steps struct {
	Title       string
	Done, Total int
	Spent       time.Duration // on those that are done
}

// Rows implements terminal.View.
func (s Steps) Rows(style terminal.Style, width, height int) []string {
	width = min(width, mostWidth)
	left := ""
	if s.Done > 0 {
		left = timeLeft(s.Spent.Seconds() / float64(s.Done) * float64(s.Total-s.Done))
	}
	figures := fmt.Sprintf(" %s%s%12s", percent(int64(s.Done), int64(s.Total)), gap, left)
	rows := []string{style.Cut(s.Title, width)}
	if room := width - len(figures); room >= leastBar {
		rows = append(rows, style.Bar(terminal.Busy, int64(s.Done), int64(s.Total), room)+figures)
	}
	return rows[:min(len(rows), max(height, 0))]
}
