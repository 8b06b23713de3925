package chart

import (
	"encoding/xml"
	"math"
	"slices"
	"testing"
)

func TestBarsAreToScaleAndTextStaysText(t *testing.T) {
	const label = `<script>&"`
	var svg struct {
		Rects []struct {
			Width string `xml:"width,attr"`
		} `xml:"rect"`
		Texts []string `xml:"text"`
	}
	chart := Chart{Title: label, Width: 500, Groups: []Group{{Bars: []Bar{{Label: label, Value: 10}, {Value: 2.5}, {}}}}}
	if err := xml.Unmarshal([]byte(chart.SVG()), &svg); err != nil {
		t.Fatal(err)
	}
	var widths [3]float64
	for i, rect := range svg.Rects[1:] {
		if err := xml.Unmarshal([]byte("<v>"+rect.Width+"</v>"), &widths[i]); err != nil {
			t.Fatal(err)
		}
	}
	if math.Abs(widths[0]/widths[1]-4) > 0.01 || widths[2] != 0 || !slices.Contains(svg.Texts, label) {
		t.Errorf("widths %v, texts %q", widths, svg.Texts)
	}
}

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.0421: "0.042", 1.046: "1.05", 12.34: "12.3", 99.97: "100", 1234.5678: "1235"} {
		if got := Number(v); got != want {
			t.Errorf("%v: got %s, want %s", v, got, want)
		}
	}
}
