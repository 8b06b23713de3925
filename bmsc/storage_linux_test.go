package bmsc_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

func TestACacheMayBeSmallerThanItsFiles(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) {
		return
	}
	const files, size = 6, 300 << 10
	disk := testenv.SmallDisk(t, "1m")
	r := rigOn(t, buckettest.Start(t), func(c *bmsc.Config) { c.Dir = disk })
	s := r.pushSession("")
	for i := range files {
		r.push(s, fmt.Sprint(i), noise(byte(i), size))
		r.await(xmb.FileSuccessfullySent, fmt.Sprint("/", i))
	}
	equal(t, "files on offer", strings.Count(r.statuses(s), "=sent"), files)
	for i := range files {
		r.expectRepair(s, fmt.Sprint(i), noise(byte(i), size))
	}

	// Files that are still to be sent keep their copies.
	staged := r.session(`{"ingest-mode": "Push"}`)
	r.push(staged, "waiting", noise(9, 2*size))
	status, _, _ := r.do("PUT", staged.Files.PushURL+"more", string(noise(9, 2*size)))
	equal(t, "a push that the disk cannot hold", status, http.StatusInsufficientStorage)
	r.expectRepair(s, "0", noise(0, size))

	// After a takeover, a file that does not fit says so until there is room.
	r.close()
	r.ok(os.RemoveAll(filepath.Join(disk, "spool")))
	other := filepath.Join(disk, "other")
	r.ok(os.WriteFile(other, noise(8, 2*size), 0o600))
	r.open()
	r.patch(staged, `{"session-start": NOW}`)
	r.until("the file says why it waits", func() bool { return strings.Contains(must(r.Files(r.ctx, r.service, staged.ID))[0].Error, "no room") })
	r.ok(os.Remove(other))
	r.await(xmb.FileSuccessfullySent, "/waiting")
}
