package survey

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/surveywire"
)

// reply has a receiver take the next question, work on it for a while, and answer.
func reply(t *testing.T, b *Board, work time.Duration, a surveywire.Answer) {
	body, _ := b.Next(t.Context(), a.ID, 0)
	q, err := surveywire.ParseQuestion(body)
	if err != nil {
		t.Error(err)
	}
	for a.Number = q.Number; work > 0 && t.Context().Err() == nil; work -= surveywire.Heartbeat {
		b.Take(&surveywire.Answer{ID: a.ID, Number: a.Number, Working: true})
		select {
		case <-time.After(surveywire.Heartbeat):
		case <-t.Context().Done():
		}
	}
	b.Take(&a)
}

func TestWhoIsWaitedFor(t *testing.T) {
	lacks := func(from, to int64) []surveywire.Lack {
		return []surveywire.Lack{{Spans: span.Set{{From: from, To: to}}}}
	}
	fit := surveywire.Answer{ID: "b", Holds: []bool{true, true}, Lacks: lacks(5, 9)}
	for name, c := range map[string]struct {
		second *surveywire.Answer
		work   time.Duration
		quorum int
		ok     bool
		took   time.Duration
	}{
		"both answer":                {&fit, 0, 2, true, 0},
		"one works for long":         {&fit, 20 * time.Second, 2, true, 20 * time.Second},
		"one works for ever":         {&fit, time.Hour, 2, false, surveywire.Patience(0)},
		"one is silent":              {nil, 0, 2, false, surveywire.Silence},
		"one too many is silent":     {nil, 0, 1, true, surveywire.Silence},
		"one declines":               {&surveywire.Answer{ID: "b"}, 0, 1, false, 0},
		"a stranger answers for one": {&surveywire.Answer{ID: "c", Holds: fit.Holds, Lacks: fit.Lacks}, 0, 2, false, surveywire.Silence},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b, start := NewBoard(), time.Now()
				go reply(t, b, 0, surveywire.Answer{ID: "a", Holds: []bool{true, false}, Lacks: lacks(1, 2)})
				if c.second != nil {
					go reply(t, b, c.work, *c.second)
				}
				synctest.Wait()
				q := Question{Large: 1, Receivers: []string{"a", "b"}, Quorum: c.quorum}
				q.Whole = make([]surveywire.File, 2)
				v, ok := b.Ask(t.Context(), q)
				if took := time.Since(start); ok != c.ok || took != c.took {
					t.Errorf("%v after %v", ok, took)
				}
				if ok && c.second != nil && (!slices.Equal(v.Whole, []bool{false, true}) || !slices.Equal(v.Lacks[0].Spans, span.Set{{From: 1, To: 2}, {From: 5, To: 9}})) {
					t.Errorf("%+v", v)
				}
			})
		})
	}
}

func TestALateReceiverIsShownWhatStands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, stands := NewBoard(), true
		b.Ask(t.Context(), Question{Stands: func() bool { return stands }})
		b.Ask(t.Context(), Question{})
		for _, stands = range []bool{true, false} {
			if body, _ := b.Next(t.Context(), "late", 0); (body != nil) != stands {
				t.Errorf("it stands: %v, and the receiver gets %x", stands, body)
			}
		}
		b.Close()
		if _, err := b.Next(t.Context(), "late", 0); !errors.Is(err, ErrOver) {
			t.Error(err)
		}
	})
}
