package bmsc_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/xmb"
)

func testPushedFilesAreStagedUntilTheStart(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s := r.session(`{"ingest-mode": "Push", "display-base-url": "http://example.org/maps"}`)
	air, content := r.tap(s.Delivery.Group), noise(1, 100_000)
	r.push(s, "north/karte ä#1?.png", content)
	r.push(s, "empty", nil)
	r.push(s, "cancelled", content)
	r.push(s, "replaced", []byte("old"))
	r.ok(r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: "replaced", Body: strings.NewReader("new"), ContentType: "text/x-new"}))
	r.ok(r.Cancel(r.ctx, s.Files.PushURL, "cancelled"))
	refused(t, r.Cancel(r.ctx, s.Files.PushURL, "cancelled"), http.StatusNotFound, "cancelled")
	equal(t, "staged", r.statuses(s), "karte%20%C3%A4%231%3F.png=prepared empty=prepared replaced=prepared")
	equal(t, "spooled", r.spooled(), 3)
	equal(t, "packets before the start", r.console.Status("*").Totals.Packets, 0)

	r.patch(s, `{"session-start": NOW}`)
	f := air.expect(".png", content)
	equal(t, "location", f.Location, "http://example.org/maps/north/karte%20%C3%A4%231%3F.png")
	equal(t, "type from the name", f.ContentType, "image/png")
	equal(t, "declared type", air.expect("replaced", []byte("new")).ContentType, "text/x-new")
	air.expect("empty", nil)
	equal(t, "size", r.await(xmb.FileReadyForTransmission, ".png")["file-size"], "100000")
	r.await(xmb.FileDownloadStarted, ".png")
	for range 3 {
		r.await(xmb.FileSuccessfullySent, "")
	}
	equal(t, "sent", strings.Count(r.statuses(s), "=sent"), 3)

	r.push(s, "replaced", []byte("new"))
	r.await(xmb.FileSuccessfullySent, "replaced")
	r.ok(r.DeleteService(r.ctx, r.service))
	equal(t, "spooled after the delete", r.spooled(), 0)
}

func testABadPushLeavesNothing(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on, func(c *bmsc.Config) { c.MaxFileSize = 1000 })
	s := r.pushSession("")
	for _, tc := range []struct {
		name, body string
		headers    []string
		status     int
	}{
		{"", "x", nil, 400}, {"dir/", "x", nil, 400}, {"a/%2E%2E/b", "x", nil, 400}, {"a//b", "x", nil, 400}, {"a%0Ab", "x", nil, 400},
		{"%FF", "x", nil, 400}, {strings.Repeat("n", 300), "x", nil, 400}, {"what?.txt", "x", nil, 400}, {"a?x-priority=high", "x", nil, 400},
		{"large", strings.Repeat("x", 1001), nil, 413},
		{"damaged", "x", []string{"Content-MD5", "1B2M2Y8AsgTpgAmY7PhCfg=="}, 400},
		{"packed", "x", []string{"Content-Encoding", "gzip"}, 415},
	} {
		status, _, _ := r.do("PUT", s.Files.PushURL+tc.name, tc.body, tc.headers...)
		equal(t, tc.name, status, tc.status)
	}
	broken := io.MultiReader(bytes.NewReader(noise(1, 500)), iotest.ErrReader(errors.New("the disk failed")))
	if r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: "broken", Body: broken}) == nil {
		t.Error("a broken upload was accepted")
	}
	r.until("the spool is empty", func() bool { return r.spooled() == 0 })
	equal(t, "files", r.statuses(s), "")
}

func testDeletingASessionEndsAStalledPush(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s := r.pushSession("")
	body, feed := io.Pipe()
	go func() { _, _ = feed.Write(noise(1, 10_000)) }()
	done := make(chan error)
	go func() { done <- r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: "slow", Body: body}) }()
	r.until("the push has begun", func() bool { return r.spooled() == 1 })
	r.ok(r.DeleteSession(r.ctx, r.service, s.ID))
	r.until("the partial file is gone", func() bool { return r.spooled() == 0 })
	r.ok(feed.Close())
	if <-done == nil {
		t.Error("the push was accepted")
	}
}

func testAFullSpoolGivesUpOnlySentFiles(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on, func(c *bmsc.Config) { c.SpoolQuota = 100_000 })
	live, staged := r.pushSession(""), r.session(`{"ingest-mode": "Push"}`)
	r.push(staged, "waiting", noise(0, 30_000))
	for i := range 4 {
		// Of unknown length, so that room is made while it arrives.
		r.ok(r.Push(r.ctx, live.Files.PushURL, xmb.Upload{Name: fmt.Sprint(i), Body: bytes.NewReader(noise(byte(i), 30_000))}))
		r.await(xmb.FileSuccessfullySent, fmt.Sprint("/", i))
	}
	equal(t, "kept", r.statuses(live), "2=sent 3=sent")
	status, _, _ := r.do("PUT", live.Files.PushURL+"large", strings.Repeat("x", 80_000))
	equal(t, "a file that cannot fit", status, http.StatusInsufficientStorage)
	equal(t, "kept after the refusal", r.statuses(live)+" "+r.statuses(staged), "2=sent 3=sent waiting=prepared")
}

func testSpaceIsFreedAfterRetentionAndAfterTheStop(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on, func(c *bmsc.Config) { c.Retention = 20 * time.Millisecond })
	r.push(r.pushSession(""), "once", []byte("a"))
	r.until("the sent file is released", func() bool { return r.spooled() == 0 })

	s := r.pushSession(`, "x-delivery": {"carousel": {"mode": "scheduled"}}`)
	r.push(s, "again", []byte("b"))
	r.await(xmb.FileSuccessfullySent, "again")
	equal(t, "spooled while it goes round", r.spooled(), 1)
	r.patch(s, `{"session-stop": %d}`, time.Now().Unix()+1)
	r.until("the stopped session's file is released", func() bool { return r.spooled() == 0 })
}
