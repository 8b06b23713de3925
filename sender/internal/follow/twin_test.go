package follow

import (
	"testing"
	"time"

	"example.com/flutecast/flute/feedback"
)

func TestTwinsAreToldFromARestart(t *testing.T) {
	type answer struct {
		tag   uint64
		probe int
	}
	for name, c := range map[string]struct {
		answers []answer
		twin    bool
	}{
		"started again":      {[]answer{{1, 0}, {2, 1}, {3, 2}}, false},
		"a late last word":   {[]answer{{1, 0}, {2, 2}, {1, 1}, {2, 2}}, false},
		"the same probe":     {[]answer{{1, 0}, {2, 0}}, true},
		"the first lives on": {[]answer{{1, 0}, {2, 1}, {1, 2}}, true},
	} {
		twin, now := false, time.Now()
		control := New(Config{Expect: 1, OnTwin: func(string) { twin = true }}, now)
		var probes [3]feedback.Probe
		for i := range probes {
			control.Probe(&probes[i], now)
		}
		for _, a := range c.answers {
			control.Report(&feedback.Report{Seq: probes[a.probe].Seq, Tag: a.tag, ID: "same"}, now, now)
		}
		if twin != c.twin {
			t.Errorf("%s: taken for twins: %t", name, twin)
		}
	}
}
