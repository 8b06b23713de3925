// Package chart draws bar charts as SVG that needs no script or style sheet.
package chart

import (
	"fmt"
	"html"
	"math"
	"strconv"
	"strings"
)

// A Style sets a bar's colour.
type Style int

// The styles.
const (
	Main    Style = iota // what the chart is about
	Variant              // the same under another condition
	Other                // what it is compared with
)

var colours = [...]string{Main: "#1f6feb", Variant: "#8fb8f5", Other: "#9aa4af"}

// A Bar is one value. Low and High, if they differ, are drawn as a whisker.
type Bar struct {
	Label            string
	Value, Low, High float64
	Text             string // beside the bar
	Style            Style
}

// A Group is bars under a heading, which may be empty.
type Group struct {
	Title string
	Bars  []Bar
}

// A Chart is groups of horizontal bars on one axis, which starts at zero.
type Chart struct {
	Title, Note string
	Width       int
	Groups      []Group
}

const (
	margin     = 14
	lineHeight = 22
	barHeight  = 15
	glyphWidth = 7 // a generous mean at 12 px
)

type canvas struct {
	strings.Builder

	left, scale float64 // where zero is, and pixels for a unit
	y           int
}

func (c *canvas) text(x float64, attributes, s string) {
	fmt.Fprintf(c, "<text x=\"%.0f\" y=\"%d\" %s>%s</text>\n", x, c.y+12, attributes, html.EscapeString(s))
}

func (c *canvas) bar(b Bar) {
	c.text(c.left-8, `text-anchor="end"`, b.Label)
	fmt.Fprintf(c, "<rect x=\"%.0f\" y=\"%d\" width=\"%.1f\" height=\"%d\" rx=\"2\" fill=\"%s\"/>\n",
		c.left, c.y, b.Value*c.scale, barHeight, colours[b.Style])
	if b.High > b.Low {
		fmt.Fprintf(c, "<path d=\"M%.1f %dv7m0 -3.5H%.1fm0 -3.5v7\" stroke=\"#1f2328\" fill=\"none\"/>\n",
			c.left+b.Low*c.scale, c.y+4, c.left+b.High*c.scale)
	}
	c.text(c.left+max(b.Value, b.High)*c.scale+6, "", b.Text)
	c.y += lineHeight
}

// SVG draws the chart.
func (ch Chart) SVG() string {
	var labels, texts int
	top := math.SmallestNonzeroFloat32
	for _, g := range ch.Groups {
		for _, b := range g.Bars {
			labels, texts, top = max(labels, len(b.Label)), max(texts, len(b.Text)), max(top, b.Value, b.High)
		}
	}
	c := &canvas{left: float64(margin + labels*glyphWidth + 8), y: margin}
	c.scale = max(float64(ch.Width-margin-texts*glyphWidth)-c.left, 50) / top
	c.text(margin, `font-size="14" font-weight="600"`, ch.Title)
	c.y += lineHeight + 6
	for _, g := range ch.Groups {
		if g.Title != "" {
			c.text(margin, `font-weight="600"`, g.Title)
			c.y += lineHeight
		}
		for _, b := range g.Bars {
			c.bar(b)
		}
		c.y += 6
	}
	for line := range strings.Lines(ch.Note) {
		c.text(margin, `fill="#59636e"`, strings.TrimSpace(line))
		c.y += 17
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">`+"\n<title>%s</title>\n"+
		`<rect width="100%%" height="100%%" rx="6" fill="#fff"/>`+"\n%s</svg>\n",
		ch.Width, c.y+margin/2, html.EscapeString(ch.Title), c)
}

// Number prints a value to three significant digits, or in full from 100 up.
func Number(v float64) string {
	decimals := 0
	for limit := 99.95; v != 0 && math.Abs(v) < limit && decimals < 3; limit /= 10 {
		decimals++
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}
