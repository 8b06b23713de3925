package offnet

import (
	"testing"
	"time"

	"example.com/flutecast/mcdata/wire"
)

func TestTheWayStaysClearUntilAnUrgentRequestHasCrossed(t *testing.T) {
	start := time.Now()
	s := &sending{Sending: Sending{Request: wire.Request{Emergency: true}}, start: start, recipients: map[string]*recipient{}}
	expect := func(after time.Duration, want bool) {
		t.Helper()
		if got := s.needsWay(start.Add(after)); got != want {
			t.Errorf("after %v: %t", after, got)
		}
	}
	expect(gathering, true)
	expect(gathering+opening, false) // nobody is there
	s.answered = start.Add(spacing)
	expect(opening, true)
	expect(spacing+opening, false)

	s.carousel, s.recipients["b"] = &carousel{}, &recipient{Report: wire.Report{Status: wire.Accepted}, heard: start}
	expect(5*heartbeat, true) // a confirmed report rests for two, and the next may be lost
	expect(wayPatience, false)
}
