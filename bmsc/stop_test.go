package bmsc_test

import (
	"fmt"
	"net/http"
	"path"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/xmb"
)

// failures names the file, or else the parameter, of every failure notified so far.
func (r *rig) failures() (names []string) {
	must(r.CreateService(r.ctx)) // returns once all that was queued is on disk
	list, _, err := r.Notifications(r.ctx, "0", 0)
	r.ok(err)
	for _, n := range list {
		if n.Name == xmb.FileFetchError || n.Name == xmb.SessionBadlyConfigured {
			names = append(names, path.Base(n.Information["file-url"]+n.Information["bad-or-missing-parameters"]))
		}
	}
	return names
}

func TestAFileCutOffByTheStopIsNotifiedOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.LinkRate = 1e6 })
	s := r.pushSession("")
	r.push(s, "sent", []byte("sent"))
	r.await(xmb.FileSuccessfullySent, "sent")
	r.push(s, "long", noise(1, 8<<20))
	r.patch(s, `{"session-stop": %d}`, time.Now().Unix()+1)
	told := r.await(xmb.FileFetchError, "long")
	equal(t, "cause", told["x-error"], "not sent before session-stop")

	r.close()
	r.open()
	r.patch(s, `{"session-start": 1, "session-stop": %d}`, time.Now().Unix()-5)
	equal(t, "after a restart", strings.Join(r.failures(), " "), "long")

	r.patch(s, `{"session-stop": null}`)
	equal(t, "x-error once resumed", must(r.Files(r.ctx, r.service, s.ID))[1].Error, "")
	r.patch(s, `{"session-stop": NOW}`)
	equal(t, "after a second stop", strings.Join(r.failures(), " "), "long long")
}

func TestListedFilesThatMissTheStopAreNotified(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		switch req.URL.Path {
		case "/absent":
			http.NotFound(w, req)
		case "/stalled":
			<-req.Context().Done()
		}
	})
	s := r.session("{%s}", list(origin, "absent", "fetched", "stalled"))
	r.await(xmb.FileFetchError, "absent")
	r.await(xmb.FileReadyForTransmission, "fetched")
	r.patch(s, `{"session-start": 1, "session-stop": 2}`)
	equal(t, "failures", strings.Join(r.failures(), " "), "absent fetched stalled")
}

func TestManyUnsentFilesAreSummedUp(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	// It never leaves the idle state, as when the server is down from start to stop.
	s := r.session(`{"ingest-mode": "Push", "service-announcement-start-time": %d}`, time.Now().Unix()+600)
	for i := range 103 {
		r.push(s, fmt.Sprint(i), []byte("x"))
	}
	r.patch(s, `{"session-start": 1, "session-stop": NOW}`)
	if got := r.failures(); len(got) != 101 || got[99] != "99" || got[100] != "session-stop" {
		t.Fatalf("got %v, want the first 100 files and then session-stop", got)
	}
	equal(t, "count", r.await(xmb.SessionBadlyConfigured, "session-stop")["x-unsent-files"], "103")
	equal(t, "x-error", must(r.Files(r.ctx, r.service, s.ID))[102].Error, "not sent before session-stop")
}
