package bmsc_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/internal/netguard"
	"example.com/flutecast/xmb"
)

func list(origin string, names ...string) string {
	for i, name := range names {
		names[i] = fmt.Sprintf(`{"file-url": "%s/%s"}`, origin, name)
	}
	return `"file-list": [` + strings.Join(names, ",") + `]`
}

// echo serves each file's own path as its content.
func echo(w http.ResponseWriter, req *http.Request) { _, _ = io.WriteString(w, req.URL.Path) }

func TestFailingOriginsDoNotHoldUpOtherFiles(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var mended atomic.Bool
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		switch {
		case strings.HasPrefix(req.URL.Path, "/hangs"):
			<-req.Context().Done()
		case req.URL.Path == "/absent" && !mended.Load():
			http.NotFound(w, req)
		case req.URL.Path == "/moved":
			http.Redirect(w, req, "/target", http.StatusFound)
		default:
			echo(w, req)
		}
	})
	s := r.session(`{"session-start": NOW}`)
	air := r.tap(s.Delivery.Group)
	r.patch(s, "{%s}", list(origin, "hangs1", "hangs2", "hangs3", "hangs4", "hangs5", "absent", "moved?signature=secret"))
	equal(t, "location without the query", air.expect("/moved", []byte("/target")).Location, origin+"/moved")
	equal(t, "code", r.await(xmb.FileFetchError, "/absent")["http-error-code"], "404")
	r.await(xmb.FileSuccessfullySent, "/moved")
	files := must(r.Session(r.ctx, r.service, s.ID)).Files.FileList
	equal(t, "the failed entry", fmt.Sprint(files[5].Status, " ", files[5].Error), "pending the origin answered 404 Not Found")
	equal(t, "the sent entry", fmt.Sprint(files[6].Status, " ", files[6].Size), "sent 7")

	mended.Store(true)
	r.patch(s, "{%s}", list(origin, "absent"))
	air.expect("/absent", []byte("/absent"))
	r.until("only the listed file is spooled", func() bool { return r.spooled() == 1 })
}

func TestALiveListKeepsWhatItHasSent(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.origin(echo)
	s := r.session(`{"session-start": NOW, %s}`, list(origin, "a?token=1"))
	r.await(xmb.FileSuccessfullySent, "/a")
	for _, name := range []string{"b", "c"} {
		r.patch(s, "{%s}", list(origin, "a?token=2", name))
		r.await(xmb.FileSuccessfullySent, "/"+name)
	}
	equal(t, "files", r.statuses(s), "a=sent c=sent")
	equal(t, "files sent", r.console.Status("*").Totals.SentFiles, 3)

	r.ok(r.console.CancelFile(r.ctx, "*", fmt.Sprint(s.ID), origin+"/a"))
	equal(t, "entries after a cancel", len(must(r.Session(r.ctx, r.service, s.ID)).Files.FileList), 1)
}

func TestFetchWindow(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	opens := time.Now().Add(300 * time.Millisecond)
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path != "/later" || time.Now().Before(opens) {
			t.Errorf("%s was fetched outside its window", req.URL.Path)
		}
		echo(w, req)
	})
	r.session(`{"session-start": NOW, "file-list": [{"file-url": "%s/later", "file-earliest-fetch-time": %q},
		{"file-url": "%[1]s/missed", "file-latest-fetch-time": "2001-01-01T00:00:00Z"}]}`, origin, opens.Format(time.RFC3339Nano))
	equal(t, "cause", r.await(xmb.FileFetchError, "/missed")["x-error"], "file-latest-fetch-time has passed")
	r.await(xmb.FileSuccessfullySent, "/later")
}

func testRefreshKeepsTypeAndTOIUntilTheContentChanges(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	var version, unmodified atomic.Int32
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		etag := fmt.Sprintf(`"v%d"`, version.Load())
		if req.Header.Get("If-None-Match") == etag {
			w.WriteHeader(http.StatusNotModified)
			unmodified.Add(1)
			return
		}
		w.Header().Set("ETag", etag)
		w.Header().Set("Content-Type", "application/x-forecast")
		_, _ = io.WriteString(w, etag)
	})
	s := r.session(`{"session-start": NOW}`)
	air := r.tap(s.Delivery.Group)
	r.patch(s, `{"file-list": [{"file-url": "%s/today", "keep-update-interval": 0.1}]}`, origin)
	first := air.expect("/today", []byte(`"v0"`))
	r.until("the origin has answered 304 twice", func() bool { return unmodified.Load() >= 2 })
	kept := r.catalog(s).Files[0]
	equal(t, "TOI after a 304", kept.TOI, first.TOI)
	equal(t, "type after a 304", kept.ContentType, "application/x-forecast")
	equal(t, "versions ingested", r.console.Status("*").Totals.IngestedFiles, 1)

	version.Add(1)
	if air.expect("/today", []byte(`"v1"`)).TOI == first.TOI {
		t.Error("new content kept the old TOI")
	}
	r.until("the old version is gone", func() bool { return r.spooled() == 1 })
}

// Not parallel, so that it can look for goroutines.
func TestDeleteDuringAFetch(t *testing.T) {
	r := newRig(t)
	cancelled := make(chan struct{})
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Content-Length", "1000000")
		_, _ = w.Write(noise(1, 500_000))
		<-req.Context().Done()
		close(cancelled)
	})
	other := r.pushSession("")
	air := r.tap(other.Delivery.Group)
	r.push(other, "before", []byte("before"))
	air.expect("before", []byte("before"))
	running := goleak.IgnoreCurrent()

	s := r.session(`{"session-start": NOW, %s}`, list(origin, "stalls"))
	r.until("the download has begun", func() bool { return r.spooled() == 2 })
	r.ok(r.DeleteSession(r.ctx, r.service, s.ID))
	equal(t, "spooled", r.spooled(), 1)
	<-cancelled
	goleak.VerifyNone(t, running)

	r.push(other, "after", []byte("after"))
	air.expect("after", []byte("after"))
}

func TestManifest(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var manifest atomic.Value
	manifest.Store("")
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		switch text := manifest.Load().(string); {
		case req.URL.Path != "/dir/manifest.json":
			echo(w, req)
		case text == "":
			http.NotFound(w, req)
		default:
			_, _ = io.WriteString(w, text)
		}
	})
	s := r.session(`{"session-start": NOW, "file-delivery-manifest-url": "%s/dir/manifest.json"}`, origin)
	air := r.tap(s.Delivery.Group)
	equal(t, "code", r.await(xmb.FileFetchError, "manifest.json")["http-error-code"], "404")
	equal(t, "without a manifest", must(r.Session(r.ctx, r.service, s.ID)).State, xmb.StateAnnounced)

	manifest.Store(`{"FileList": [{"fileURL": "a"}]}`)
	r.patch(s, `{}`)
	air.expect("/dir/a", []byte("/dir/a"))
	r.await(xmb.FileSuccessfullySent, "/dir/a")

	manifest.Store(`{"FileList": [{"fileURL": "b", "fileRepetition": "twice"}]}`)
	r.patch(s, `{}`)
	equal(t, "cause", r.await(xmb.SessionBadlyConfigured, "")["x-error"], "FileList[0].fileRepetition: must be a number")
	equal(t, "files after a bad manifest", r.statuses(s), "a=sent")

	manifest.Store(`{"FileList": [{"fileURL": "b"}]}`) // found by polling
	r.await(xmb.FileSuccessfullySent, "/dir/b")
	equal(t, "files", r.statuses(s), "b=sent")
}

// The dialler is a fake: whatever is asked for, it connects to the test's own origin.
func TestTheGuardCoversPullsManifestsAndWebhooks(t *testing.T) {
	t.Parallel()
	var dialled sync.Map
	var origin string
	guard := must(netguard.New(netguard.Config{
		Allow: []string{"*.example.org"},
		Lookup: func(_ context.Context, _, host string) ([]netip.Addr, error) {
			if host == "inside.example.org" {
				return []netip.Addr{netip.MustParseAddr("169.254.0.1")}, nil
			}
			return []netip.Addr{netip.MustParseAddr("192.0.2.1")}, nil
		},
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			dialled.Store(address, true)
			return new(net.Dialer).DialContext(ctx, network, strings.TrimPrefix(origin, "http://"))
		},
	}))
	r := newRig(t, func(c *bmsc.Config) { c.HTTPClient, c.CheckURL = guard.Client(), guard.CheckURL })
	origin = r.origin(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/redirects" {
			http.Redirect(w, req, "http://elsewhere.example.net/a", http.StatusFound)
		}
	})
	s := r.session(`{"session-start": NOW}`)
	const outside = "http://elsewhere.example.net/a"
	for property, files := range map[string]*xmb.FilesSession{"file-url": {FileList: []xmb.File{{URL: outside}}}, "manifest-url": {ManifestURL: outside}} {
		_, err := r.PatchSession(r.ctx, r.service, s.ID, xmb.Session{Files: files})
		refused(t, err, http.StatusForbidden, property)
	}
	_, err := r.PatchService(r.ctx, r.service, xmb.Service{NotificationURL: outside})
	refused(t, err, http.StatusForbidden, "push-notification-url")

	must(r.PatchService(r.ctx, r.service, xmb.Service{NotificationURL: "http://inside.example.org/hook"}))
	r.patch(s, `{"file-list": [{"file-url": "http://cdn.example.org/good"}, {"file-url": "http://cdn.example.org/redirects"},
		{"file-url": "http://inside.example.org/resolves"}]}`)
	r.session(`{"file-delivery-manifest-url": "http://inside.example.org/manifest"}`)
	r.await(xmb.FileSuccessfullySent, "/good")
	for _, name := range []string{"/redirects", "/resolves", "/manifest"} {
		if cause := r.await(xmb.FileFetchError, name)["x-error"]; !strings.Contains(cause, "refused") {
			t.Errorf("%s: %s", name, cause)
		}
	}
	r.until("the webhook is refused", func() bool { return strings.Contains(fmt.Sprint(r.console.Status("alice").Errors), "webhook") })
	for address := range dialled.Range {
		equal(t, "dialled", address, "192.0.2.1:80")
	}
}

func TestAManifestCanEmptyAFullSpool(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.SpoolQuota = 1000 })
	var name atomic.Value
	name.Store("a")
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/manifest" {
			_, _ = fmt.Fprintf(w, `{"FileList": [{"fileURL": %q}]}`, name.Load())
		} else {
			_, _ = w.Write(noise(1, 990))
		}
	})
	s := r.session(`{"file-delivery-manifest-url": "%s/manifest"}`, origin)
	r.await(xmb.FileReadyForTransmission, "/a")
	name.Store("b")
	r.patch(s, `{}`)
	r.until("a has gone", func() bool { return strings.HasPrefix(r.statuses(s), "b=") })
}

func TestTheFDTFollowsByteRangeAndETag(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.origin(echo)
	s := r.session(`{"session-start": NOW, "x-delivery": {"carousel": {"mode": "scheduled", "interval": 0.05}}}`)
	air := r.tap(s.Delivery.Group)
	var last uint64
	for _, step := range []struct {
		properties, etag string
		alternates       int
	}{{`"byte-range": false`, "", 0}, {`"byte-range": true`, "", 1}, {`"byte-range": true, "e-tag": "v2"`, "v2", 1}, {`"e-tag": "v2"`, "", 0}} {
		r.patch(s, `{"file-list": [{"file-url": "%s/a", %s}]}`, origin, step.properties)
		last = air.find("/a", func(h *heard) bool {
			return h.TOI > last && len(h.Alternates[0]) == step.alternates && h.ETag == step.etag
		}).TOI
	}
}

func TestCuttingRepetitionsShortReportsTheFileSent(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	origin := r.origin(echo)
	s := r.session(`{"session-start": NOW, "max-ingest-bitrate": 100, "file-list": [{"file-url": "%s/a", "file-repeatition-duration": 1000000}]}`, origin)
	r.until("a round is over", func() bool { return r.console.Status("*").Sessions[0].Files[0].Round > 1 })
	r.patch(s, `{%s}`, list(origin, "a"))
	r.await(xmb.FileSuccessfullySent, "/a")
}
