package receiver

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

// runOnce joins a group, and returns the function that waits for the end of Run.
func runOnce(t *testing.T, group netip.AddrPort, cfg Config) (wait func() error) {
	t.Helper()
	cfg.Dir, cfg.Once = t.TempDir(), true
	r := must(New(cfg))
	must(r.Join(Session{Group: group, AnyTSI: true}))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	done := make(chan error, 1)
	go func() { done <- r.Run(ctx) }()
	return func() error {
		defer r.Close()
		defer cancel()
		err := <-done
		if ctx.Err() != nil {
			t.Error("it did not end by itself")
		}
		return err
	}
}

func TestOnceOnAOneWayLink(t *testing.T) {
	t.Parallel()
	content := files{"a": text[:5000], "b": []byte("b")}
	var counted recording
	s := must(sender.New(sender.Config{Output: &counted, Rate: sender.RateMax, FEC: noCode.FEC}))
	defer s.Close()
	must(s.Send(t.Context(), sender.Transfer{Paths: []string{content.write(t, t.TempDir()) + "/."}}))
	uncounted := record(t, noCode, prepared{}, content)
	late := noCode
	late.FirstTOI = 3

	keep := func(r recording, wanted func(flute.Packet) bool) recording {
		return slices.DeleteFunc(slices.Clone(r), func(d []byte) bool { var p flute.Packet; return p.Parse(d) != nil || !wanted(p) })
	}
	open := func(p flute.Packet) bool { return !p.CloseSession }
	gap := func(_ uint64, _, esi int) bool { return esi == 1 }
	for name, c := range map[string]struct {
		packets recording
		words   string
	}{
		"all":                    {counted, ""},
		"all but the close":      {keep(counted, open), ""},
		"a gap":                  {counted.without(gap), "only 1 of the sender's 2"},
		"the sender died":        {keep(counted, open).without(gap), "only 1 of the sender's 2"},
		"no FDT":                 {keep(counted, func(p flute.Packet) bool { return p.TOI != 0 }), "no file was described"},
		"no count":               {uncounted, ""},
		"no count and a gap":     {uncounted.without(gap), "1 of the sender's files"},
		"no count and no close":  {keep(uncounted, open), "did not close"},
		"no count, and too late": {record(t, late, prepared{}, content), "has numbered 4"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			group := testenv.Group(t)
			wait := runOnce(t, group, Config{Silence: 2 * time.Second})
			multicast(t, group, c.packets)
			if err := wait(); (err == nil) != (c.words == "") || err != nil && !strings.Contains(err.Error(), c.words) {
				t.Errorf("got %v, want %q", err, c.words)
			}
		})
	}
}

func TestOnceFetchesWhatItMissedAndReports(t *testing.T) {
	t.Parallel()
	group := testenv.Group(t)
	s := send(t, group, files{"a": text, "b": []byte("b"), "c": {}}, 2)
	early := runOnce(t, group, Config{Drop: losing(0.2, 1)})
	<-s.roundOver
	if err := early(); err != nil {
		t.Error(err)
	}
	if err := runOnce(t, group, Config{})(); err != nil {
		t.Error(err)
	}
	s.wait()
}
