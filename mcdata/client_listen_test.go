package mcdata

import (
	"testing"

	"example.com/flutecast/mcdata/wire"
)

func TestAMessageThatComesByTwoPathsIsShownOnce(t *testing.T) {
	var shown int
	l := newListener(nil, ListenConfig{OnMessage: func(wire.Request) bool { shown++; return true }})
	l.direct = func(wire.Report) {}
	for _, via := range []wire.Via{wire.ViaSignalling, wire.ViaMedia} {
		l.take(t.Context(), wire.Request{Kind: wire.SDS, TransactionID: "1", Via: via})
		l.workers.Wait()
	}
	if shown != 1 {
		t.Errorf("the message was shown %d times", shown)
	}
}
