package bmsc_test

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

func TestStorage(t *testing.T) {
	t.Parallel()
	buckettest.Run(t, buckettest.Suite{
		"PushedFilesAreStagedUntilTheStart":            testPushedFilesAreStagedUntilTheStart,
		"ABadPushLeavesNothing":                        testABadPushLeavesNothing,
		"DeletingASessionEndsAStalledPush":             testDeletingASessionEndsAStalledPush,
		"AFullSpoolGivesUpOnlySentFiles":               testAFullSpoolGivesUpOnlySentFiles,
		"SpaceIsFreedAfterRetentionAndAfterTheStop":    testSpaceIsFreedAfterRetentionAndAfterTheStop,
		"ARestartCarriesOn":                            testARestartCarriesOn,
		"RefreshKeepsTypeAndTOIUntilTheContentChanges": testRefreshKeepsTypeAndTOIUntilTheContentChanges,
	}, buckettest.Suite{
		"TheBucketHoldsWhatTheRecordsName":   testTheBucketHoldsWhatTheRecordsName,
		"AWipedCacheRefills":                 testAWipedCacheRefills,
		"ASlowRefillHoldsUpNoOtherFile":      testASlowRefillHoldsUpNoOtherFile,
		"PushesWaitOutABucketThatIsAway":     testPushesWaitOutABucketThatIsAway,
		"ADamagedObjectIsNamedAndNeverSent":  testADamagedObjectIsNamedAndNeverSent,
		"ACopyThatGoesUnderTheSenderRefills": testACopyThatGoesUnderTheSenderRefills,
		"ARottenCopyIsReplacedAndSentAgain":  testARottenCopyIsReplacedAndSentAgain,
		"ADatabasesErrorReachesNoProvider":   testADatabasesErrorReachesNoProvider,
	})
}

// takeOver has a server with an empty cache carry on.
func (r *rig) takeOver() {
	r.close()
	r.cfg.Dir = r.TempDir()
	r.open()
}

func (r *rig) objects() []string {
	return slices.DeleteFunc(r.shared.Keys(r, "bmsc/"), func(key string) bool { return strings.Contains(key, "/check-") })
}

// repair asks for a file as a receiver would.
func (r *rig) repair(s xmb.Session, name string) (int, string) {
	status, body, _ := r.do("GET", r.procedures(s).Base+"/files/"+name, "", "Authorization", "")
	return status, body
}

func (r *rig) expectRepair(s xmb.Session, name string, content []byte) {
	r.Helper()
	r.until(name+" is repaired", func() bool {
		status, body := r.repair(s, name)
		if status != http.StatusServiceUnavailable && body != string(content) {
			r.Fatalf("the repair of %s: status %d, %.100q", name, status, body)
		}
		return status == http.StatusOK
	})
}

func testTheBucketHoldsWhatTheRecordsName(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on, func(c *bmsc.Config) { c.SpoolQuota = 1000 })
	s := r.session(`{"ingest-mode": "Push"}`)
	r.push(s, "a", noise(1, 400))
	first := r.objects()
	equal(t, "objects at the 201", len(first), 1)
	r.push(s, "a", noise(2, 600))
	r.until("the old version has gone", func() bool { now := r.objects(); return len(now) == 1 && now[0] != first[0] })

	r.takeOver()
	equal(t, "bytes that count against the quota", r.console.Status("*").SpoolUsed, 600)
	status, _, _ := r.do("PUT", s.Files.PushURL+"b", strings.Repeat("x", 500))
	equal(t, "a push over the quota", status, http.StatusInsufficientStorage)
	r.ok(r.DeleteService(r.ctx, r.service))
	r.until("the bucket is empty", func() bool { return len(r.objects()) == 0 })
	equal(t, "bytes in the end", r.console.Status("*").SpoolUsed, 0)
}

func testAWipedCacheRefills(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	live, staged := r.pushSession(""), r.session(`{"ingest-mode": "Push"}`)
	sent, waiting := noise(1, 100_000), noise(2, 100_000)
	r.push(live, "sent", sent)
	r.await(xmb.FileSuccessfullySent, "sent")
	r.push(staged, "waiting", waiting)

	r.takeOver()
	air := r.tap(staged.Delivery.Group)
	r.patch(staged, `{"session-start": NOW}`)
	air.expect("waiting", waiting)
	equal(t, "copies, with none for the sent file", r.spooled(), 1)
	r.listen(live).expect("sent verified")
	r.expectRepair(live, "sent", sent)
}

func testASlowRefillHoldsUpNoOtherFile(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s, other := r.session(`{"ingest-mode": "Push"}`), r.session(`{"ingest-mode": "Push"}`)
	for i := range 6 {
		r.push(s, fmt.Sprint("slow", i), []byte("slow"))
	}
	slow, release := r.objects(), make(chan struct{})
	r.push(other, "other", []byte("other"))
	r.ok(r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: "urgent", Body: strings.NewReader("urgent"), Priority: 5}))
	r.shared.Intercept(func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if slices.Contains(slow, "bmsc/"+path.Base(req.URL.Path)) {
			select {
			case <-release:
			case <-req.Context().Done():
			}
		}
		server.ServeHTTP(w, req)
	})
	r.takeOver()
	air, otherAir := r.tap(s.Delivery.Group), r.tap(other.Delivery.Group)
	r.patch(s, `{"session-start": NOW}`)
	r.patch(other, `{"session-start": NOW}`)
	r.push(s, "new", []byte("new"))
	otherAir.expect("other", []byte("other"))
	air.expect("urgent", []byte("urgent"))
	air.expect("new", []byte("new"))

	r.takeOver()
	r.until("the session is on air", func() bool { return strings.Contains(r.statuses(s), "slow0=prepared") })
	status, _ := r.repair(s, "slow0")
	equal(t, "repair of a file that waits for its copy", status, http.StatusServiceUnavailable)
	for _, f := range r.catalog(s).Files {
		if strings.Contains(f.Location, "slow") {
			t.Errorf("%s is listed as sent, so that every receiver would fetch it by unicast", f.Location)
		}
	}
	r.expectRepair(s, "urgent", []byte("urgent"))
	r.ok(r.server.Load().Health())
	close(release)
	for i := range 6 {
		air.expect(fmt.Sprint("slow", i), []byte("slow"))
		r.await(xmb.FileSuccessfullySent, fmt.Sprint("slow", i))
	}
}

func testPushesWaitOutABucketThatIsAway(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s := r.session(`{"ingest-mode": "Push"}`)
	r.push(s, "a", []byte("old"))
	r.shared.Intercept(testenv.Away)
	r.takeOver()
	air := r.tap(s.Delivery.Group)
	r.patch(s, `{"session-start": NOW}`)
	status, reply, _ := r.do("PUT", s.Files.PushURL+"a", "new")
	if status != http.StatusServiceUnavailable || !strings.Contains(reply, "object storage") || strings.Contains(reply, "127.0.0.1") {
		t.Errorf("got %d %s", status, reply)
	}
	r.ok(r.server.Load().Health())

	r.shared.Intercept(nil)
	air.expect("a", []byte("old"))
	r.push(s, "b", []byte("new"))
	air.expect("b", []byte("new"))
	equal(t, "objects", len(r.objects()), 2)
}

func testADamagedObjectIsNamedAndNeverSent(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	var fetches atomic.Int32
	origin := r.origin(func(w http.ResponseWriter, _ *http.Request) { fetches.Add(1); fmt.Fprint(w, "right") })
	pushed, pulled := r.session(`{"ingest-mode": "Push"}`), r.session("{%s}", list(origin, "pulled"))
	r.push(pushed, "pushed", []byte("right"))
	r.await(xmb.FileReadyForTransmission, "pulled")
	r.shared.Intercept(func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if req.Method == http.MethodGet {
			w = tampering{w}
		}
		server.ServeHTTP(w, req)
	})
	r.takeOver()
	r.await(xmb.FileFetchError, "/pushed")
	equal(t, "error", must(r.Files(r.ctx, r.service, pushed.ID))[0].Error, "its spooled copy is missing or damaged")
	air := r.tap(pulled.Delivery.Group)
	r.patch(pulled, `{"session-start": NOW}`)
	air.expect("pulled", []byte("right"))
	equal(t, "fetches", fetches.Load(), 2)

	// The pushed file has no other source, so its object and its record outlast the fault.
	r.takeOver()
	r.until("the fault is found again", func() bool { return must(r.Files(r.ctx, r.service, pushed.ID))[0].Error != "" })
	air = r.tap(pushed.Delivery.Group)
	r.patch(pushed, `{"session-start": NOW}`)
	r.shared.Intercept(nil)
	air.expect("pushed", []byte("right"))
	equal(t, "error in the end", must(r.Files(r.ctx, r.service, pushed.ID))[0].Error, "")
}

type tampering struct{ http.ResponseWriter }

func (t tampering) Write(p []byte) (int, error) { return t.ResponseWriter.Write(bytes.ToUpper(p)) }

func testACopyThatGoesUnderTheSenderRefills(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s, content := r.session(`{"ingest-mode": "Push"}`), noise(1, 100_000)
	wipe := func() { r.ok(os.Remove(must(filepath.Glob(r.cfg.Dir + "/spool/*.file"))[0])) }
	r.push(s, "a", content)
	wipe()
	air := r.tap(s.Delivery.Group)
	r.patch(s, `{"session-start": NOW}`)
	air.expect("a", content)
	r.await(xmb.FileSuccessfullySent, "/a")
	wipe()
	r.expectRepair(s, "a", content)
	equal(t, "error", must(r.Files(r.ctx, r.service, s.ID))[0].Error, "")
}

func testARottenCopyIsReplacedAndSentAgain(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s := r.session(`{"ingest-mode": "Push"}`)
	r.push(s, "a", []byte("right"))
	r.ok(os.WriteFile(must(filepath.Glob(r.cfg.Dir + "/spool/*.file"))[0], []byte("wrong"), 0o600))
	air := r.tap(s.Delivery.Group)
	r.patch(s, `{"session-start": NOW}`)
	rotten := air.expect("a", []byte("wrong"))
	report := repair.Report{ClientID: "one", Files: []repair.FileReport{{URI: rotten.Location, XXH64: rotten.XXH64, Reason: "corrupt: wrong digest"}}}
	r.do("POST", r.procedures(s).ReportURIs[0], string(report.Marshal()), "Authorization", "")
	if again := air.expect("a", []byte("right")); again.TOI == rotten.TOI {
		t.Error("receivers would mix the symbols of the two")
	}
}

func testADatabasesErrorReachesNoProvider(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	broken := make(chan struct{})
	origin := r.origin(func(w http.ResponseWriter, _ *http.Request) { <-broken; fmt.Fprint(w, "pulled") })
	pushed, pulled := r.session(`{"ingest-mode": "Push"}`), r.session("{%s}", list(origin, "pulled"))
	r.shared.Break("flutecast_bmsc.files")
	close(broken)
	_, reply, _ := r.do("PUT", pushed.Files.PushURL+"a", "new")
	r.until("both have failed", func() bool { return len(r.console.Status("*").Errors) >= 2 })
	faults := r.console.Status("*").Errors
	for _, text := range []string{reply, faults[0].Message, faults[1].Message, must(r.Files(r.ctx, r.service, pulled.ID))[0].Error} {
		if strings.Contains(text, buckettest.Secret) || !strings.Contains(text, "cannot use its database") {
			t.Errorf("a provider reads %q", text)
		}
	}
	r.shared.Mend()
}
