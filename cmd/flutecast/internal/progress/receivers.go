package progress

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/internal/units"
)

// A state is what is said of a receiver. Where rows are short, the higher states get them.
type state int

const (
	done state = iota
	receiving
	finishing
	behind
	silent
	failed
	limits
)

var states = [...]struct {
	long, short string
	tone        terminal.Tone
}{
	done:      {"done", "done", terminal.Good},
	receiving: {"", "", terminal.Busy},
	finishing: {"finishing", "ending", terminal.Busy},
	behind:    {"left behind", "behind", terminal.Bad},
	silent:    {"silent", "silent", terminal.Bad},
	failed:    {"failed", "failed", terminal.Bad},
	limits:    {"limits the rate", "limits", terminal.Notable},
}

type standing struct {
	name, address string
	state         state
	reason        string
	bytes, total  int64
	loss          float64
}

// Sending is the display of a sender: the whole, a line about all receivers, and a row for each that fits.
type Sending struct {
	Overall
	want      int
	receivers []standing
}

// Rows implements terminal.View.
func (v Sending) Rows(style terminal.Style, width, height int) []string {
	width = min(width, mostWidth)
	rows := v.Overall.Rows(style, width, height)
	if len(rows) == height || len(v.receivers) == 0 && (v.want == 0 || v.Total+v.Done == 0) {
		return rows
	}
	rows = append(rows, v.census(style, width))
	room := height - len(rows)
	if room > 12 { // keep the last messages in sight
		room = max(12, room-5)
	}
	shown, rest := v.receivers, []standing(nil)
	if len(shown) > room {
		if room < 2 {
			return rows
		}
		shown, rest = choose(v.receivers, room-1)
	}
	columns := fitColumns(shown, width)
	for _, r := range shown {
		rows = append(rows, columns.row(style, r))
	}
	if len(rest) > 0 {
		rows = append(rows, style.Paint(terminal.Faint, style.Cut(others(rest, width), width)))
	}
	return rows
}

// census counts the receivers, and names the one that limits the rate.
func (v Sending) census(style terminal.Style, width int) string {
	text, limiter, in := Count(len(v.receivers), "receiver"), "", map[state]int{}
	if len(v.receivers) < v.want {
		text = fmt.Sprintf("%d of %s", len(v.receivers), Count(v.want, "receiver"))
	}
	for _, r := range v.receivers {
		if in[r.state]++; r.state == limits {
			limiter = r.name
		}
	}
	for _, s := range []state{done, failed, silent, behind} {
		if in[s] > 0 {
			text += fmt.Sprintf(", %d %s", in[s], states[s].long)
		}
	}
	for _, says := range []string{" limits the rate", " limits"} {
		if room := width - len(text+"; "+says); limiter != "" && room >= min(terminal.Width(limiter), 12) {
			return text + "; " + style.Shorten(limiter, room) + says
		}
	}
	return style.Cut(text, width)
}

// choose returns the n receivers that most need looking at, in the order that they had, and the rest.
// It compares coarsely, so that rows do not change places at each sample.
func choose(all []standing, n int) (shown, rest []standing) {
	var furthest int64
	order := make([]int, len(all))
	for i, r := range all {
		order[i], furthest = i, max(furthest, r.bytes)
	}
	lag := func(r standing) int64 { return (furthest - r.bytes) / max(max(r.total, furthest)/5, 1) }
	slices.SortStableFunc(order, func(i, j int) int {
		a, b := all[i], all[j]
		return cmp.Or(cmp.Compare(b.state, a.state), cmp.Compare(lag(b), lag(a)), cmp.Compare(int(b.loss*100+0.5), int(a.loss*100+0.5)))
	})
	slices.Sort(order[:n])
	for place, i := range order {
		if place < n {
			shown = append(shown, all[i])
		} else {
			rest = append(rest, all[i])
		}
	}
	return shown, rest
}

func others(rest []standing, width int) string {
	if !slices.ContainsFunc(rest, func(r standing) bool { return r.state != done }) {
		return fmt.Sprintf("and %d more, all done", len(rest))
	}
	least := slices.MinFunc(rest, func(a, b standing) int { return cmp.Compare(a.bytes, b.bytes) })
	lossiest := slices.MaxFunc(rest, func(a, b standing) int { return cmp.Compare(a.loss, b.loss) })
	text := fmt.Sprintf("and %d more, at %s or further", len(rest), strings.TrimSpace(least.amount()))
	if long := text + fmt.Sprintf(", with up to %.1f%% loss", 100*lossiest.loss); len(long) <= width {
		return long
	}
	return text
}

func (r standing) amount() string {
	if r.total <= 0 {
		return fmt.Sprintf("%8s", units.FormatSize(r.bytes))
	}
	return percent(r.bytes, r.total)
}

// columns are the widths of the receivers' table. What has none is left out.
type columns struct{ name, address, bar, note, all int }

const lossWidth = len("  12.3% loss")

func fitColumns(rows []standing, width int) columns {
	c := columns{note: len(states[limits].long), all: width}
	figures := 0
	for _, r := range rows {
		c.name, c.address = max(c.name, terminal.Width(r.name)), max(c.address, len(r.address+gap))
		figures = max(figures, len(gap+r.amount())+lossWidth+len(gap))
	}
	c.name = min(c.name, max(width/4, 12))
	spare := func() int { return width - c.name - c.address - figures - c.note }
	if spare() < 2*leastBar {
		c.address = 0
	}
	if spare() < leastBar {
		c.note = len(states[limits].short)
	}
	if c.name = max(c.name+min(spare(), 0), min(c.name, 6)); spare() >= leastBar && len(rows) > 0 && rows[0].total > 0 {
		c.bar = spare() - 1
	}
	return c
}

func (c columns) row(style terminal.Style, r standing) string {
	var row strings.Builder
	left := c.all
	add := func(tone terminal.Tone, text string) {
		text = style.Cut(text, left)
		left -= terminal.Width(text)
		row.WriteString(style.Paint(tone, text))
	}
	says := states[r.state]
	add(terminal.Plain, terminal.Pad(style.Shorten(r.name, c.name), c.name)+gap)
	if c.address > 0 {
		add(terminal.Faint, terminal.Pad(r.address, c.address))
	}
	if r.state == failed {
		add(says.tone, cmp.Or(r.reason, says.long))
		return row.String()
	}
	if c.bar > 0 {
		row.WriteString(style.Bar(says.tone, r.bytes, r.total, c.bar) + " ")
		left -= c.bar + 1
	}
	add(terminal.Plain, r.amount()+fmt.Sprintf("%*.1f%% loss", lossWidth-len("% loss"), min(100*r.loss, 99.9)))
	if note := says.long; note != "" {
		if len(note) > c.note {
			note = says.short
		}
		add(says.tone, gap+note)
	}
	return row.String()
}
