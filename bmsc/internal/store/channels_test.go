package store

import (
	"context"
	"errors"
	"fmt"
	"testing"
)

func testAForgottenChannelDoesNotGoBack(t *testing.T, ctx context.Context) {
	s := open(t, ctx, bounds{channels: 4})
	for session := 1; session <= 20; session++ {
		ok(t, s.SetNumbering(session, fmt.Sprint(session), Numbering{uint64(100 - session), uint32(session)}, true))
	}
	clear(s.channels)
	ok(t, s.loadChannels(ctx))
	if len(s.channels) > 4 {
		t.Errorf("%d channels are stored", len(s.channels))
	}
	for name, want := range map[string]Numbering{"1": {99, 16}, "20": {80, 20}} {
		if got, inherited := s.TakeChannel(21, name); got != want || !inherited {
			t.Errorf("channel %s goes on from %v, inherited %t, want %v", name, got, inherited, want)
		}
	}
}

func testOnlyAChannelsSenderMovesItsNumbering(t *testing.T, ctx context.Context) {
	s := open(t, ctx, defaultBounds)
	ok(t, s.SetNumbering(1, "a", Numbering{10, 10}, true))
	ok(t, s.SetNumbering(2, "a", Numbering{5, 5}, false))
	if got, _ := s.TakeChannel(2, "a"); got != (Numbering{10, 10}) {
		t.Errorf("a waiting session moved it to %v", got)
	}
	if err := s.SetNumbering(1, "a", Numbering{20, 20}, true); !errors.Is(err, ErrTaken) {
		t.Errorf("the former sender got %v", err)
	}
}
