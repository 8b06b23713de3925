package bmsc_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

func (r *rig) tryPush(s xmb.Session, name string) error {
	return r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: name, Body: strings.NewReader(name)})
}

func (r *rig) tryList(s xmb.Session, origin string, locations ...string) error {
	var list []xmb.File
	for _, location := range locations {
		list = append(list, xmb.File{URL: origin + "/f", DisplayURL: location})
	}
	_, err := r.PatchSession(r.ctx, r.service, s.ID, xmb.Session{Files: &xmb.FilesSession{FileList: list}})
	return err
}

func TestAListWhoseFilesShareAPathIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.origin(func(http.ResponseWriter, *http.Request) {})
	s := r.session(`{}`)
	for _, pair := range [][2]string{
		{"http://north/map", "http://south/map"}, {"http://h/map?v=1", "http://h/map?v=2"}, {"file:///a%20b", "http://h/a%20%62"},
		{"file:///a", "file:///a/b"}, {"file:///a/b/c", "file:///a/b"},
	} {
		refused(t, r.tryList(s, origin, pair[:]...), http.StatusBadRequest, fmt.Sprintf("%q cannot be stored beside %q", pair[1], pair[0]))
	}
	r.ok(r.tryList(s, origin, "file:///map", "file:///MAP", "file:///maps/a", "file:///maps/b"))
	r.ok(r.tryList(s, origin, "http://elsewhere/map", "file:///maps")) // in place of the others

	manifest := r.origin(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"FileList": [{"fileURL": "%s/m"}, {"fileURL": "%s/m"}]}`, origin, r.URL)
	})
	r.session(`{"files-session": {"file-delivery-manifest-url": %q}}`, manifest)
	r.await(xmb.SessionBadlyConfigured, "another file-display-url")
}

func TestAPushTakesOnlyThePathOfASentFile(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.session(`{"files-session": {"ingest-mode": "Push"}}`)
	r.ok(r.tryPush(s, "a"))
	refused(t, r.tryPush(s, "a/b"), http.StatusConflict, "still to be sent")
	r.patch(s, `{"session-start": NOW}`)
	r.await(xmb.FileSuccessfullySent, "/a")
	r.ok(r.tryPush(s, "a/b"))
	r.await(xmb.FileSuccessfullySent, "/a/b")
	equal(t, "files", r.statuses(s), "b=sent")

	other := r.session(`{"session-start": NOW, "files-session": {"ingest-mode": "Push", "display-base-url": "http://other/"}}`)
	refused(t, r.tryPush(other, "a/b"), http.StatusConflict, fmt.Sprint("session ", s.ID))
	r.patch(s, `{"session-start": 1, "session-stop": NOW}`)
	r.ok(r.tryPush(other, "a/b"))
}

func TestTheTallyTakesEachReceiversLastWord(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession("")
	r.push(s, "a", []byte("a"))
	address, long := r.procedures(s).ReportURIs[0], strings.Repeat("é", 100)
	report := func(kind repair.Kind, client string, fate repair.FileReport) {
		fate.URI = "file:///a"
		body := repair.Report{Type: kind, ClientID: client, Name: client + long, Files: []repair.FileReport{fate}}.Marshal()
		code, _, _ := r.do("POST", address, string(body))
		equal(t, "status", code, http.StatusOK)
	}
	check := func(confirmed int, reason string) {
		t.Helper()
		var f status.File
		r.until("the reports are counted", func() bool {
			f = r.console.Status("*").Sessions[0].Files[0]
			return len(f.Receivers) == 2 && f.Confirmed == confirmed
		})
		equal(t, "reason", f.Receivers[0].Reason, reason)
	}
	report(repair.RAck, "one", repair.FileReport{Success: true})
	report(repair.RAck, "two", repair.FileReport{Success: true})
	report(repair.StaRAll, "one", repair.FileReport{}) // judged before repair
	check(2, "")
	report(repair.RAck, "two", repair.FileReport{Reason: "failed: the program exited with 1"})
	check(1, "failed: the program exited with 1")
	r.close()
	r.open()
	check(1, "failed: the program exited with 1")
	report(repair.RAck, "two", repair.FileReport{Success: true})
	check(2, "")
}

func TestLongNamesInReportsAreCut(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession("")
	r.push(s, "a", []byte("a"))
	body := repair.Report{ClientID: "c", Name: strings.Repeat("é", 400_000), Files: []repair.FileReport{{URI: "file:///a", Success: true}}}.Marshal()
	r.do("POST", r.procedures(s).ReportURIs[0], string(body))
	if name := r.console.Status("*").Sessions[0].Files[0].Receivers[0].Name; len(name) > 256 || !strings.HasPrefix(name, "éé") {
		t.Errorf("a name of %d bytes", len(name))
	}
}

func TestADeletionIsSignalledOnTheSACH(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	channel := r.tap(r.cfg.AnnouncementGroup.String())
	hear := func(from, to time.Duration) (version int) {
		channel.find("service-1.multipart.gzip", func(h *heard) bool {
			services, err := announce.Parse(h.content)
			if err != nil {
				return false
			}
			version = services[0].Version
			return time.Until(services[0].ValidUntil) > from && time.Until(services[0].ValidUntil) < to
		})
		return version
	}
	r.pushSession(`, "session-stop": null`)
	before := hear(time.Hour, 25*time.Hour) // even an endless session lapses unless it is renewed
	r.ok(r.DeleteService(r.ctx, r.service))
	if after := hear(-100*time.Hour, -time.Hour); after <= before {
		t.Errorf("version %d follows %d", after, before)
	}
}

func TestADamagedCopyIsNamedAndFetchedAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var fetches atomic.Int32
	origin := r.origin(func(w http.ResponseWriter, _ *http.Request) { fetches.Add(1); fmt.Fprint(w, "right") })
	s := r.session(`{"files-session": {"file-list": [{"file-url": "%s/a"}]}}`, origin)
	r.await(xmb.FileReadyForTransmission, "/a")
	r.close()
	r.ok(os.WriteFile(must(filepath.Glob(r.cfg.Dir + "/spool/*.file"))[0], []byte("wrong"), 0o600))
	r.open()
	r.await(xmb.FileFetchError, "missing or damaged")
	air := r.tap(s.Delivery.Group)
	r.patch(s, `{"session-start": NOW}`)
	air.expect("/a", []byte("right"))
	equal(t, "fetches", fetches.Load(), 2)
}
