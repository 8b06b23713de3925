package offnet

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/mcdata/wire"
)

func message(text string, at time.Time) *wire.Request {
	return &wire.Request{
		Kind: wire.SDS, From: "a", To: "b", ConversationID: uuid.NewString(), TransactionID: uuid.NewString(),
		Destination: wire.ForUser, Payload: []byte(text), Time: at,
	}
}

// hearAll runs a listener in dir, plays the datagrams and a last message to it, and returns what it handled.
func hearAll(t *testing.T, c Config, dir string, recording [][]byte) (texts []string) {
	t.Helper()
	player := must(openLink(c, 0))
	defer player.close()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	handled := make(chan string, 100)
	err := Listen(ctx, c, Listener{
		Dir: dir,
		Ready: func() {
			if err := player.write(append(recording, must(player.sealer.seal(signal{Request: message("last", time.Now())}))...)); err != nil {
				t.Error(err)
				stop()
			}
		},
		Handle: func(_ context.Context, r *wire.Request, _ []byte, _ func(wire.Report)) {
			if string(r.Payload) == "last" {
				stop()
			} else {
				handled <- string(r.Payload)
			}
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	for len(handled) > 0 {
		texts = append(texts, <-handled)
	}
	return texts
}

func TestARecordingIsUselessAlsoAfterARestart(t *testing.T) {
	c := Config{User: "b", Key: must(trust.NewGroupKey()), Address: testenv.Group(t), Logger: slog.New(slog.DiscardHandler)}
	ours, theirs := must(newSealer(c.Key)), must(newSealer(must(trust.NewGroupKey())))
	seal := func(s *sealer, r *wire.Request) []byte { return must(s.seal(signal{Request: r}))[0] }
	genuine := seal(ours, message("genuine", time.Now()))
	recording := [][]byte{
		genuine, genuine, genuine,
		seal(ours, message("stale", time.Now().Add(-freshFor-time.Minute))),
		seal(ours, message("early", time.Now().Add(freshFor+time.Minute))),
		seal(theirs, message("forged", time.Now())),
	}
	dir := t.TempDir()
	if got := hearAll(t, c, dir, recording); len(got) != 1 || got[0] != "genuine" {
		t.Fatalf("handled %q", got)
	}
	if got := hearAll(t, c, dir, recording); len(got) != 0 {
		t.Fatalf("after a restart, handled %q", got)
	}
}

func TestSettingTheClockBackRevivesNothing(t *testing.T) {
	path, then := filepath.Join(t.TempDir(), "ledger"), time.Now()
	l, old, later := must(openLedger(path)), message("old", then), then.Add(time.Hour)
	for _, r := range []*wire.Request{old, message("new", later)} {
		if err := l.record(r, wire.Report{TransactionID: r.TransactionID}, r.Time); err != nil {
			t.Fatal(err)
		}
	}
	if _, known, err := must(openLedger(path)).check(old, then); known || err == nil || !strings.Contains(err.Error(), "set back") {
		t.Fatal(known, err)
	}
}

func TestAnUnreadableLedgerIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ledger")
	for text, want := range map[string]string{`{"version":2,"entries":7}`: "newer Flutecast", `{"vers`: "damaged"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := openLedger(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}
