package main

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

func TestSendAdvisesWaitingOnlyIfNothingSpeaksAgainstIt(t *testing.T) {
	group := testenv.Group(t).String()
	for flags, want := range map[string]bool{
		"": true, "--rate 50M": true, "--rounds 2": false, "--expect-loss 5%": false, "--repair 10%": false, "--repair-listen 127.0.0.1:0 --linger 1ms": false,
	} {
		r := runLine(t, "content", append([]string{"send", "-", "--iface", "127.0.0.1", "--group", group}, strings.Fields(flags)...)...).expect(t, 0)
		if strings.Contains(r.stderr, "add --wait-for") != want {
			t.Errorf("with %q: %s", flags, r.stderr)
		}
	}
}

// cancelOn ends a command once it has logged a text.
type cancelOn struct {
	lockedText
	text   string
	cancel func()
}

func (c *cancelOn) Write(p []byte) (int, error) {
	if strings.Contains(string(p), c.text) {
		defer c.cancel()
	}
	return c.lockedText.Write(p)
}

func TestSilenceIsAWarningOnlyWithoutAnAnnouncement(t *testing.T) {
	t.Parallel() // the receivers only wait
	group, dir := testenv.Group(t), t.TempDir()
	putFiles(t, dir, map[string]string{"a.sdp": fmt.Sprintf(
		"v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nt=0 0\na=source-filter: incl IN IP4 * 127.0.0.1\na=flute-tsi:1\nm=application %d FLUTE/UDP 0\nc=IN IP4 %s/1\n", group.Port(), group.Addr())})
	var receivers sync.WaitGroup
	defer receivers.Wait()
	for want, flags := range map[string][]string{
		`level=WARN msg="joined, but no multicast`: {"--group", group.String()},
		`level=INFO msg="waiting for files`:        {"--announcement", filepath.Join(dir, "a.sdp")},
	} {
		receivers.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			log := &cancelOn{text: "multicast", cancel: cancel}
			run(ctx, append([]string{"recv", "--iface", "127.0.0.1", "--out", t.TempDir()}, flags...), nil, io.Discard, log)
			if !strings.Contains(log.String(), want) {
				t.Errorf("with %s: %s", flags[0], log.String())
			}
		})
	}
}
