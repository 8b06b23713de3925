package mcdata_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/internal/client/inbox"
	"example.com/flutecast/mcdata/wire"
)

func testAnUploadResumesAndReplacesKeptBytesThatAreStale(t *testing.T, on buckettest.BackEnd) {
	for name, stale := range map[string]bool{"sound": false, "stale": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, data := systemOn(t, on), randomBytes(1<<20)
			client, offsets := s.client("ann"), []string{}
			client.HTTP = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
				if r.Method != http.MethodPost || !strings.HasSuffix(r.URL.Path, "/files") {
					return s.http.Client().Transport.RoundTrip(r)
				}
				if offsets = append(offsets, r.URL.Query().Get("offset")); len(offsets) > 1 {
					return s.http.Client().Transport.RoundTrip(r)
				}
				start := bytes.Clone(data[:400_000])
				if stale {
					start[7]++
				}
				broken := r.Clone(r.Context())
				broken.Body = io.NopCloser(io.MultiReader(bytes.NewReader(start), iotest.ErrReader(io.ErrUnexpectedEOF)))
				s.server.Load().ServeHTTP(httptest.NewRecorder(), broken)
				return nil, io.ErrUnexpectedEOF
			})}
			must(client.SendFile(t.Context(), tempFile(t, data), wire.Request{To: id("bob")}, mcdata.FileOptions{}))(t)
			if s.shared != nil {
				s.takeOver() // so that the bucket's copy is the one that is checked
			}
			s.listen("bob").expect(t, data)
			equal(t, offsets, map[bool][]string{false: {"0", "400000"}, true: {"0", "400000", "0"}}[stale])
			equal(t, len(leftovers(t, filepath.Join(s.config.Dir, "files")))+len(leftovers(t, filepath.Join(s.config.Dir, "files-partial"))), 1)
		})
	}
}

func TestADownloadResumesAndReplacesKeptBytesThatAreDamaged(t *testing.T) {
	t.Parallel()
	for _, damaged := range []bool{false, true} {
		s, data, dir := newSystem(t), randomBytes(100_000), t.TempDir()
		transaction := s.sendFile("ann", data, wire.Request{To: id("bob")}).TransactionID
		part := must(inbox.Shared(dir).Resume(transaction, *must(s.client("bob").Offers(t.Context()))(t)[0].Content))(t)
		must(part.Write(map[bool][]byte{false: data[:4000], true: data[1:4001]}[damaged]))(t)
		part.Keep()

		client, ranges := s.client("bob"), []string{}
		client.HTTP = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			if strings.Contains(r.URL.Path, "/files/") {
				ranges = append(ranges, r.Header.Get("Range"))
			}
			return s.http.Client().Transport.RoundTrip(r)
		})}
		file := must(client.Receive(t.Context(), transaction, dir))(t)
		equal(t, bytes.Equal(must(os.ReadFile(file.Path))(t), data), true)
		equal(t, ranges, map[bool][]string{false: {"bytes=4000-"}, true: {"bytes=4000-", ""}}[damaged])
		equal(t, leftovers(t, dir), []string{file.Path})
	}
}

func TestASendWaitsForTheServerThatTakesOver(t *testing.T) {
	t.Parallel()
	for _, fault := range []func() (*http.Response, error){
		func() (*http.Response, error) { return nil, io.EOF },
		func() (*http.Response, error) {
			return &http.Response{StatusCode: http.StatusServiceUnavailable, Body: io.NopCloser(strings.NewReader("<html>No server"))}, nil
		},
	} {
		s, calls := newSystem(t), 0
		client := s.client("ann")
		client.HTTP = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			if calls++; calls <= 2 {
				return fault()
			}
			return s.http.Client().Transport.RoundTrip(r)
		})}
		must(client.SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: []byte("hello")}))(t)
		equal(t, string(next(t, s.listen("bob").messages).Payload), "hello")
	}
}
