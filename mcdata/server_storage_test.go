package mcdata_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/mcdata/wire"
)

func TestStorage(t *testing.T) {
	t.Parallel()
	buckettest.Run(t, buckettest.Suite{
		"DownloadsTakeRangesAndStayInert": testDownloadsTakeRangesAndStayInert,
		"TheMultipartUploadForm":          testTheMultipartUploadForm,
		"ThePoolKeepsRoomForEmergencies":  testThePoolKeepsRoomForEmergencies,
		"AnUploadResumes":                 testAnUploadResumesAndReplacesKeptBytesThatAreStale,
	}, buckettest.Suite{
		"AnOpenRequestOutlastsTheCache":   testAnOpenRequestOutlastsTheCache,
		"UploadsWaitOutABucketThatIsAway": testUploadsWaitOutABucketThatIsAway,
		"ADatabasesErrorReachesNoClient":  testADatabasesErrorReachesNoClient,
	})
}

// takeOver has a server with an empty cache carry on.
func (s *system) takeOver() {
	s.stop()
	s.config.Dir = s.t.TempDir()
	s.open()
}

func testAnOpenRequestOutlastsTheCache(t *testing.T, on buckettest.BackEnd) {
	s, data := systemOn(t, on), randomBytes(17<<20) // in two parts
	receipt := s.sendFile("ann", data, wire.Request{To: id("bob")})
	s.takeOver()
	s.listen("bob").expect(t, data)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed http"})
}

func testUploadsWaitOutABucketThatIsAway(t *testing.T, on buckettest.BackEnd) {
	s := systemOn(t, on)
	stored := s.upload("ann", []byte("kept"))
	equal(t, len(s.shared.Keys(t, "mcdata/")), 1)
	s.shared.Intercept(testenv.Away)
	s.takeOver()
	for method, path := range map[string]string{"POST": "/files", "GET": stored.URL} {
		if resp, body := s.raw("ann", method, path, "new"); resp.StatusCode != http.StatusServiceUnavailable || !strings.Contains(body, "object storage") {
			t.Errorf("%s: %s %s", method, resp.Status, body)
		}
	}
	s.shared.Intercept(nil)
	_, body := s.raw("ann", "GET", stored.URL, "")
	equal(t, body, "kept")
	resp, _ := s.raw("ann", "DELETE", stored.URL, "")
	equal(t, resp.StatusCode, http.StatusNoContent)
	for deadline := time.Now().Add(patience); len(s.shared.Keys(t, "mcdata/")) > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("a deleted file stays in the bucket")
		}
	}
}

func testADatabasesErrorReachesNoClient(t *testing.T, on buckettest.BackEnd) {
	s, data := systemOn(t, on), randomBytes(5000)
	_, reports := s.events("ann")
	upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
	s.shared.Break("flutecast_mcdata.files")
	must(upload.Write(data))(t)
	check(t, upload.Close())
	_, answer := s.raw("ann", "POST", "/files", "new")
	for _, text := range []string{fmt.Sprint(next(t, upload.result)), next(t, reports).Reports[0].Reason, answer} {
		if strings.Contains(text, buckettest.Secret) || !strings.Contains(text, "its log has the cause") {
			t.Errorf("a client reads %q", text)
		}
	}
}
