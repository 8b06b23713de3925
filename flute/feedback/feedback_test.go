package feedback

import (
	"encoding/hex"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"example.com/flutecast/flute"
)

var (
	someProbe = Probe{
		TSI: 7, Run: 1, Seq: 2, Time: time.Second, Packets: 3, Port: 8080, Rate: 1, Members: 4, Call: 0.5, Sample: 0.25,
		Alarms: true, Queue: 2, Loss: 0.125, Watched: []uint64{0xA}, Enrolled: []uint64{0xB},
	}
	someReport = Report{Run: 1, Seq: 2, Tag: 0xA, Hold: time.Millisecond, Rate: 1, Expected: 9, Lost: 3, Stored: 7, Alarm: true, Stalled: true, ID: "id", Name: "pc"}
)

// Released senders and receivers keep these layouts.
func TestTheWireIsPinned(t *testing.T) {
	const probe = "10101600" + "00000000" + "ffffffff" + "0013" + "46437031" + "1f90" + "0000000000000007" + "000000003b9aca00" +
		"00000001" + "00000002" + "00000003" + "3f800000" + "3f000000" + "3e800000" + "40000000" + "3e000000" + "0004" + "01" + "01" +
		"000000000000000a" + "000000000000000b" + "00000000"
	const report = "46437231" + "000000000000000a" + "00000001" + "00000002" + "000003e8" + "3f800000" + "00000009" + "00000003" + "07" + "05" + "026964" + "027063"
	if got := hex.EncodeToString(someProbe.Append(nil)); got != probe {
		t.Errorf("the probe is %s", got)
	}
	if got := hex.EncodeToString(someReport.Append(nil)); got != report {
		t.Errorf("the report is %s", got)
	}
	var p Probe
	if err := p.Parse(someProbe.Append(nil)); err != nil || !reflect.DeepEqual(p, someProbe) {
		t.Errorf("%+v, %v", p, err)
	}
	var r Report
	if n, err := r.Parse(append(someReport.Append(nil), "a MAC"...)); err != nil || n != len(report)/2 || r != someReport {
		t.Errorf("%+v, %d bytes, %v", r, n, err)
	}
}

func TestAProbeIsALCOfAnotherSession(t *testing.T) {
	for _, tsi := range []uint64{0, 1, probeTSI} {
		probe := Probe{TSI: tsi, Enrolled: make([]uint64, 2*MaxTags)}
		var p flute.Packet
		if err := p.Parse(probe.Append(nil)); err != nil || p.TSI == tsi || p.TOI == 0 || len(p.Payload) != idBytes {
			t.Errorf("TSI %d: %+v, %v", tsi, p, err)
		}
	}
}

func TestNoTruncationParses(t *testing.T) {
	for b := someProbe.Append(nil); len(b) > 0; {
		if b = b[:len(b)-1]; new(Probe).Parse(b) == nil {
			t.Errorf("a probe of %d bytes", len(b))
		}
	}
	for b := someReport.Append(nil); len(b) > 0; {
		b = b[:len(b)-1]
		if _, err := new(Report).Parse(b); err == nil {
			t.Errorf("a report of %d bytes", len(b))
		}
	}
}

func TestAMeterCountsBetweenProbes(t *testing.T) {
	m, now := NewMeter("id", "pc", rand.New(rand.NewPCG(1, 1))), time.Unix(1e9, 0)
	p := Probe{Packets: 1<<32 - 150, Watched: []uint64{m.tag}}
	var got Report
	for range 5 {
		got, _ = m.Probe(&p, now, now.Add(time.Millisecond))
		for range 90 {
			m.Count(1000)
		}
		p.Seq, p.Packets, now = p.Seq+1, p.Packets+100, now.Add(10*time.Millisecond)
	}
	if want := (Report{Seq: 4, Tag: m.tag, Hold: time.Millisecond, Rate: 9e6, Expected: 400, Lost: 40}); got != want {
		t.Errorf("got %+v", got)
	}
	p.Seq = 4
	if _, due := m.Probe(&p, now, now); due {
		t.Error("a probe was answered twice")
	}
}

func FuzzProbe(f *testing.F) {
	f.Add(someProbe.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		var p, again Probe
		if p.Parse(b) != nil {
			return
		}
		if err := again.Parse(p.Append(nil)); err != nil || !reflect.DeepEqual(p, again) {
			t.Errorf("%+v became %+v, %v", p, again, err)
		}
		m := NewMeter("id", "", rand.New(rand.NewPCG(1, 1)))
		for range 3 {
			m.Probe(&p, time.Unix(1e9, 0), time.Unix(1e9, 1))
			p.Seq++
		}
		m.Stalled(time.Unix(1e9, 2))
	})
}

func FuzzReport(f *testing.F) {
	f.Add(someReport.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		var r, again Report
		if n, err := r.Parse(b); err == nil {
			if m, err := again.Parse(r.Append(nil)); err != nil || m != n || r != again {
				t.Errorf("%+v became %+v, %v", r, again, err)
			}
		}
	})
}
