package server

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/flutecast/cmd/flutecast/internal/statuspage"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

// report confirms a pushed file as a receiver would or, with a reason, says that it failed.
func (f *fixture) report(session xmb.Session, file, receiver, reason string) error {
	report := repair.Report{ClientID: "id-" + receiver, Name: receiver, Files: []repair.FileReport{{URI: xmb.FileURL("file:///", file), Success: reason == "", Reason: reason}}}
	url := strings.TrimSuffix(session.Files.SAFileURL, path.Base(session.Files.SAFileURL)) + "report"
	resp, err := f.client.Post(url, repair.ReportType, bytes.NewReader(report.Marshal()))
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

func write(t *testing.T, dir, name string, size int) string {
	t.Helper()
	file := filepath.Join(dir, filepath.FromSlash(name))
	must(t, os.MkdirAll(filepath.Dir(file), 0o700))
	must(t, os.WriteFile(file, bytes.Repeat([]byte("x"), size), 0o600))
	return file
}

func TestThePageShowsEachUserOnlyTheirOwnAndOnlyAsText(t *testing.T) {
	const markup = `<img src=x onerror="document.title='ran'">`
	if t.Parallel(); runtime.GOOS == "windows" {
		t.Skip("its files cannot have such names")
	}
	b, f := newBrowser(t), start(t, credentials)
	_, maps := f.session("maps-secret", "Maps "+markup, xmb.Session{})
	f.session("news-secret", "News", xmb.Session{Files: &xmb.FilesSession{FileList: []xmb.File{{URL: f.URL() + "/gone.pdf"}}}})
	site := strings.Replace(f.URL(), "127.0.0.1", insecureHost, 1)

	b.open(site)
	b.signIn("wrong")
	b.sees("#sign-in", "not known")
	b.look("sign-in")
	b.signIn("operator-secret")
	b.sees("#home", "Maps "+markup, "News")
	b.sees("#errors", "404")
	b.use("Maps")
	if url := b.copied("Copy announcement URL"); url != maps.Files.SAFileURL {
		t.Errorf("the URL is %s", url)
	}

	dir, long := t.TempDir(), markup+strings.Repeat("long", 40)
	for _, name := range []string{long, "a/b/?x=1#y%2e%2e", "photo\u202egpj.exe", "new\nline"} {
		write(t, dir, "tree/"+name, 5)
	}
	b.drop(filepath.Join(dir, "tree"), write(t, dir, "__proto__", 0))
	b.sees("#files", "4 of 4 sent", "tree/"+long, "tree/a/b/?x=1#y%2e%2e", "tree/photo\ufffdgpj.exe", "__proto__")
	b.sees("#uploads", "taken 4 of 5 files", "tree/new\ufffdline", "without control characters")
	must(t, f.report(maps, "tree/"+long, markup, "failed: "+markup))
	b.use("Failed at 1 receiver")
	b.sees("#files .people", markup+" failed: "+markup)
	b.sees("#receivers", "failed: "+markup)
	b.use("Remove tree/<img")
	b.sees("#question", long)
	b.press("Escape")
	b.until(`!$("main img, dialog img") && document.title.startsWith("Maps <img")`)
	b.look("hostile")

	delete(b.events, "Page.loadEventFired")
	b.use("Sign out")
	b.await(-1, "Page.loadEventFired")
	b.until(`text("#sign-in") && !document.documentElement.textContent.includes("Maps")`)
	b.signIn("news-secret")
	b.until(`text("#broadcasts").includes("News") && !text("#broadcasts").includes("Maps")`)
	b.run(`location.hash = "#/broadcasts/1"`)
	b.sees("#missing", "no such broadcast")

	file := "/status/sessions/1/files?priority=1&location=file:///__proto__"
	for token, want := range map[string]int{"": http.StatusUnauthorized, "news-secret": http.StatusNotFound, "maps-secret": http.StatusNoContent} {
		if code, body := f.do(http.MethodPatch, file, token); code != want {
			t.Errorf("with the token %q: %d %s", token, code, body)
		}
	}
	for method, route := range map[string]string{http.MethodGet: "/status?session=1&first-file=-1", http.MethodPatch: "/status/sessions/1/files?priority=high"} {
		if code, body := f.do(method, route, "maps-secret"); code != http.StatusBadRequest {
			t.Errorf("%s: %d %s", route, code, body)
		}
	}
}

func TestAnUploadOutlastsARestart(t *testing.T) {
	t.Parallel()
	b, cfg, dir := newBrowser(t), load(t, "bmsc: {max-file-size: 1MiB}"), t.TempDir()
	f := startWith(t, cfg)
	f.session("", "Maps", xmb.Session{})
	b.open(f.URL() + "/#/broadcasts/1")
	b.sees("#summary", "on air")

	cfg.Listen = f.address.local().String()
	f.end()
	b.sees("#trouble", "No contact")
	write(t, dir, "set/small", 10)
	write(t, dir, "set/deep/huge", 40<<20)
	b.choose("Choose a folder", filepath.Join(dir, "set"))
	b.sees("#uploads", "Uploading 2 files", "Waiting to try again")
	b.look("offline")

	startWith(t, cfg)
	b.sees("#files", "set/small", "1 of 1 sent")
	b.sees("#uploads", "taken 1 of 2 files", "set/deep/huge")
	b.sees("#errors", "set/deep/huge", "limit") // a browser may miss a refusal that comes while it is sending
	b.until(`!text("#trouble")`)
	must(t, os.Remove(filepath.Join(dir, "set/deep/huge")))
	b.use("Try those again")
	b.sees("#uploads", "The browser cannot read it")
}

func TestThePageHoldsThousandsOfFilesAndReceivers(t *testing.T) {
	const many = 2000
	t.Parallel()
	b, f := newBrowser(t), start(t, "")
	list := make([]xmb.File, many)
	for i := range list {
		list[i] = xmb.File{URL: fmt.Sprintf("%s/part-%04d", f.URL(), i), EarliestFetch: time.Now().Add(time.Hour)}
	}
	f.session("", "Files", xmb.Session{Files: &xmb.FilesSession{FileList: list}})
	_, crowd := f.session("", "Crowd", xmb.Session{})
	f.push("", crowd, "a", "a")
	var reports errgroup.Group
	reports.SetLimit(50)
	for i := range many {
		reports.Go(func() error {
			return f.report(crowd, "a", fmt.Sprintf("unit-%04d", i), map[int]string{1500: "failed: no space"}[i])
		})
	}
	must(t, reports.Wait())

	b.open(f.URL())
	b.sees("#broadcasts", "2,000 files", "2,000 receivers", "1 receiver failed")
	b.look("home")
	b.use("Files")
	b.tabTo("Cancel part-0005")
	b.run(`window.held = document.activeElement`)
	f.do(http.MethodPatch, "/status/sessions/1/files?priority=7&location="+list[5].URL, "")
	b.sees("#files li", "part-0005", "priority 7")
	b.until(`document.activeElement == held`) // although its row has moved
	b.use("Next")
	b.sees("#files", "21–40 of 2,000", "part-0020")
	b.enter("Find a file", "PART-1999")
	b.use("Cancel part-1999")
	b.use("Cancel file")
	b.sees("#files", "0 of 1,999 sent", "No file has that name")

	b.use("All broadcasts")
	b.use("Crowd")
	b.sees("#files", "Confirmed by 1,999 of 2,000 receivers", "Failed at 1 receiver")
	b.sees("#receivers li", "unit-1500", "no space")
	b.enter("Find a receiver", "unit-19")
	b.sees("#receivers", "1–20 of 100", "unit-1900")
	b.until(`document.querySelectorAll("*").length < 1500`)
	b.look("crowd")
}

func TestThePageShowsTheServersRole(t *testing.T) {
	t.Parallel()
	b, active := newBrowser(t), make(chan struct{})
	web := httptest.NewServer(statuspage.New(statuspage.Config{
		Authenticate: func(*http.Request) (string, error) { return "*", nil },
		View: func(string, *status.Focus) statuspage.View {
			view := statuspage.View{Role: "standby", RoleReason: "another server is active", BMSC: status.Snapshot{Sessions: []status.Session{}, Errors: []status.Error{}}}
			select {
			case <-active:
				view.Role, view.RoleReason = "active", ""
				view.MCData = &status.MCData{Deliveries: []status.Delivery{{Name: "map.png", Recipients: 3, Completed: 1, Members: []status.Member{{User: "unit1", Via: "mbms"}}}}}
			default:
			}
			return view
		},
	}))
	defer web.Close()
	b.open(web.URL)
	b.until(`text("#role") == "standby" && text("#trouble").includes("another server is active") && !text("#start")`)
	b.look("standby")
	close(active)
	b.until(`text("#role") == "active" && !text("#trouble") && text("#start")`)
	b.sees("#mcdata", "map.png", "1 of 3 recipients confirmed it")
}
