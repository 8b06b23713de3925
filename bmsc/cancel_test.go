package bmsc_test

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver"
	"example.com/flutecast/xmb"
)

// listener is a receiver that follows one session.
type listener struct {
	*receiver.Receiver
	rig     *rig
	dir     string
	results chan receiver.Result
}

func (r *rig) listen(s xmb.Session) *listener {
	l := &listener{rig: r, dir: r.TempDir(), results: make(chan receiver.Result, 100)}
	l.Receiver = must(receiver.New(receiver.Config{Dir: l.dir, OnFile: func(res receiver.Result) { l.results <- res }}))
	must(l.JoinAnnouncement(must(r.Announcement(r.ctx, s.Files.SAFileURL))))
	ctx, stop := context.WithCancel(r.ctx)
	var running sync.WaitGroup
	running.Go(func() { _ = l.Run(ctx) }) // a fault shows as a result that does not come
	r.Cleanup(func() { stop(); running.Wait(); r.ok(l.Close()) })
	return l
}

func (l *listener) expect(want string) {
	l.rig.Helper()
	select {
	case res := <-l.results:
		if got := fmt.Sprintf("%s %s %v", filepath.Base(res.Location), res.Status, res.Err); !strings.HasPrefix(got, want) {
			l.rig.Fatalf("got %q, want %q", got, want)
		}
	case <-l.rig.ctx.Done():
		l.rig.Fatalf("gave up waiting for %q", want)
	}
}

func (l *listener) work() []string {
	return must(filepath.Glob(filepath.Join(l.dir, ".flutecast", "*", "*.data")))
}

func TestACancelledFileEndsAtTheReceivers(t *testing.T) {
	t.Parallel()
	const cancelled = "big incomplete the sender cancelled the file"
	content := noise(1, 8<<20)
	for _, mode := range []string{"Push", "Pull"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			s := r.session(`{"session-start": NOW, "max-ingest-bitrate": 1000, "files-session": {"ingest-mode": %q}}`, mode)
			offer := func() { r.push(s, "big", content) }
			cancel := func() { r.ok(r.Cancel(r.ctx, s.Files.PushURL, "big")) }
			if mode == "Pull" {
				origin := r.origin(func(w http.ResponseWriter, _ *http.Request) { _, _ = bytes.NewReader(content).WriteTo(w) })
				offer = func() { r.patch(s, `{"files-session": {"file-list": [{"file-url": "%s/big"}]}}`, origin) }
				cancel = func() { r.patch(s, `{"files-session": {"file-list": []}}`) }
			}
			taker, refuser := r.listen(s), r.listen(s)
			r.ok(os.WriteFile(filepath.Join(refuser.dir, "big"), []byte("the user's own"), 0o600))
			offer()
			refuser.expect("big refused")
			r.until("work is on disk", func() bool { return len(taker.work()) > 0 })

			cancel()
			taker.expect(cancelled)
			refuser.expect(cancelled)
			equal(t, "files under way", taker.Stats().Active, 0)
			equal(t, "work", fmt.Sprint(taker.work()), "[]")

			r.patch(s, `{"max-ingest-bitrate": 0}`)
			offer()
			taker.expect("big verified")
		})
	}
}

func TestTheCatalogNamesTheLatestCancellations(t *testing.T) {
	t.Parallel()
	const files = 2*repairwire.MaxCancelledRuns + 10
	r := newRig(t)
	s := r.pushSession("")
	for i := range files {
		r.push(s, fmt.Sprint(i), []byte("x"))
	}
	catalog := s.Files.SAFileURL[:strings.LastIndex(s.Files.SAFileURL, "/")] + repairwire.CatalogPath
	cancel := func(i int) repairwire.Cancelled {
		r.ok(r.Cancel(r.ctx, s.Files.PushURL, fmt.Sprint(i)))
		_, _, header := r.do(http.MethodGet, catalog, "")
		return repairwire.ParseCancelled(header.Get(repairwire.CancelledHeader))
	}
	var runs repairwire.Cancelled
	for i := files - 1; i > 0; i -= 2 { // file i has TOI i+1
		runs = cancel(i)
	}
	if len(runs) != repairwire.MaxCancelledRuns || !runs.Has(2) || runs.Has(3) || runs.Has(files) {
		t.Errorf("the catalog names %v", runs)
	}
	equal(t, "the first run", cancel(2)[0], repairwire.Run{First: 2, Last: 4})
}

func TestAFileThatIsCancelledAfterARestartEndsToo(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession(`, "max-ingest-bitrate": 1000`)
	l := r.listen(s)
	r.push(s, "big", noise(1, 8<<20))
	r.until("work is on disk", func() bool { return len(l.work()) > 0 })
	r.patch(s, `{"session-start": %d, "session-stop": null}`, time.Now().Add(time.Hour).Unix()) // so no FDT describes it again
	r.close()
	r.open()
	r.ok(r.Cancel(r.ctx, s.Files.PushURL, "big"))
	l.expect("big incomplete the sender cancelled the file")
	equal(t, "work", fmt.Sprint(l.work()), "[]")
}
