package mcdata_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

func testDownloadsTakeRangesAndStayInert(t *testing.T, on buckettest.BackEnd) {
	s := systemOn(t, on)
	resp, _ := s.raw("ann", "POST", "/files?name=a%0D%0Ab.html", "<script>0123456789", "Content-Type", "text/html")
	equal(t, resp.StatusCode, http.StatusCreated)
	resp, body := s.raw("ann", "GET", resp.Header.Get("Location"), "", "Range", "bytes=10-12")
	equal(t, []any{resp.StatusCode, body, resp.Header.Get("Content-Disposition")}, []any{206, "234", "attachment; filename=a__b.html"})
}

func testTheMultipartUploadForm(t *testing.T, on buckettest.BackEnd) {
	s := systemOn(t, on, func(c *mcdata.Config) { c.Groups[0].MaxFileSize = 8 })
	form := func(requestType, caller, file string) string {
		return "--b\r\nContent-Type: application/vnd.3gpp.mcdata-info+xml\r\n\r\n\ufeff<?xml version=\"1.0\"?>" +
			`<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params><request-type>` + requestType + `</request-type>` +
			`<mcdata-request-uri type="Normal"> <mcdataURI>` + fire + `</mcdataURI> </mcdata-request-uri>` +
			`<mcdata-calling-user-id>` + id(caller) + `</mcdata-calling-user-id></mcdata-Params></mcdatainfo>` +
			"\r\n--b\r\nContent-Type: application/octet-stream\r\n" + file + "\r\n--b--\r\n"
	}
	for body, want := range map[string]int{
		form("group-fd", "ann", "Content-Length: 4\r\n\r\na\r\nb"):      201,
		form("one-to-one-fd", "ann", "\r\na\r\nb"):                      201,
		form("group-fd", "ann", "\r\n123456789"):                        413,
		form("group-fd", "bob", "\r\nx"):                                403,
		form("group-sds", "ann", "\r\nx"):                               400,
		form("group-fd", "ann", "Content-Length: 4\r\n\r\nabc"):         400,
		form("group-fd", "ann", "\r\nx\r\n--b\r\n\r\ny"):                400,
		strings.TrimSuffix(form("group-fd", "ann", "\r\nx"), "b--\r\n"): 400,
	} {
		resp, answer := s.raw("ann", "POST", "/files", body, "Content-Type", "multipart/mixed; boundary=b")
		if resp.StatusCode != want {
			t.Errorf("%q: %s %s, want %d", body[len(body)-60:], resp.Status, answer, want)
		} else if want == http.StatusCreated {
			_, stored := s.raw("ann", "GET", resp.Header.Get("Location"), "")
			equal(t, stored, "a\r\nb")
		}
	}
	equal(t, len(must(os.ReadDir(filepath.Join(s.config.Dir, "files")))(t)), 2)
}

func testThePoolKeepsRoomForEmergencies(t *testing.T, on buckettest.BackEnd) {
	s := systemOn(t, on, func(c *mcdata.Config) { c.Quota, c.MaxFileSize = 1000, 500 })
	upload := func(name string, size int, announced int64, emergency bool) error {
		return failure(s.client(name).Upload(t.Context(), mcdata.Upload{Body: bytes.NewReader(make([]byte, size)), Size: announced, Emergency: emergency}))
	}
	refusal(t, upload("ann", 501, 501, false), wire.TooLarge, "content")
	refusal(t, upload("ann", 501, 0, false), wire.TooLarge, "content")
	check(t, upload("ann", 500, 500, false))
	check(t, upload("bob", 400, 0, false))
	s.stop()
	check(t, os.WriteFile(filepath.Join(s.config.Dir, "files", "CUTSHORT"), []byte("x"), 0o600))
	s.open()
	equal(t, len(must(os.ReadDir(filepath.Join(s.config.Dir, "files")))(t)), 2)
	refusal(t, upload("cat", 100, 100, false), wire.Full, "content")
	check(t, upload("cat", 100, 100, true))
	refusal(t, upload("cat", 1, 1, true), wire.Full, "content")
}

// policySystem records what an operator's system would be asked.
type policySystem chan string

func (p policySystem) Reserve(_ context.Context, user string, r wire.UploadRequest) (func(), error) {
	if user == id("eve") {
		return nil, errors.New("no bearer for eve")
	}
	p <- "reserve " + r.Access
	return func() { p <- "release" }, nil
}

func (s *system) requestUpload(name string, emergency bool) (answer protocol.UploadResponse) {
	s.t.Helper()
	request := wire.UploadRequest{TransactionID: uuid.NewString(), Access: "192.0.2.1:5000", ContentServer: s.http.URL, Emergency: emergency}
	_, body := s.raw(name, "POST", "/uploads", asJSON(s.t, request))
	check(s.t, json.Unmarshal([]byte(body), &answer))
	return answer
}

func TestAnUploadWithQoSReleasesItsResources(t *testing.T) {
	t.Parallel()
	policy := make(policySystem, 10)
	s := newSystem(t, func(c *mcdata.Config) { c.Reserver, c.UploadRate = policy, 1e9 })
	upload := func(name string, body io.Reader) error {
		return failure(s.client(name).Upload(t.Context(), mcdata.Upload{Body: body, QoS: true}))
	}
	check(t, upload("ann", strings.NewReader("x")))
	equal(t, upload("ann", iotest.ErrReader(os.ErrClosed)) != nil, true)
	for range 2 {
		equal(t, []string{next(t, policy), next(t, policy)}, []string{"reserve 127.0.0.1", "release"})
	}
	refusal(t, upload("eve", strings.NewReader("x")), wire.Unavailable, "")

	// One reservation takes half the capacity, and a tenth stays unreserved.
	equal(t, s.requestUpload("ann", false).Confirmed, true)
	equal(t, s.requestUpload("bob", false).Confirmed, false)
	equal(t, s.requestUpload("bob", true).Confirmed, true)
}

func TestAReservationSlowsOnlyOrdinaryUploads(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.UploadRate, c.ReservedRate = 8_000_000, 7_200_000 })
	reservation := s.requestUpload("ann", false).TransactionID

	// Ordinary uploads have 100 kB a second left, after a burst of 32 KiB. No load makes this quicker.
	began := time.Now()
	s.upload("bob", make([]byte, 32<<10+20_000))
	if took := time.Since(began); took < 190*time.Millisecond {
		t.Errorf("an ordinary upload took only %v", took)
	}
	// At that rate this one would outlast the test's patience.
	done := make(chan int)
	go func() {
		resp, _ := s.raw("ann", "POST", "/files?reservation="+reservation, strings.Repeat("x", 4<<20))
		done <- resp.StatusCode
	}()
	equal(t, next(t, done), http.StatusCreated)
}

func TestAReservationTimesOut(t *testing.T) {
	t.Parallel()
	policy := make(policySystem, 10)
	s := newSystem(t, func(c *mcdata.Config) { c.Reserver, c.ReservationTime = policy, time.Millisecond })
	answer := s.requestUpload("ann", false)
	equal(t, []string{next(t, policy), next(t, policy)}, []string{"reserve 192.0.2.1:5000", "release"})
	resp, _ := s.raw("ann", "POST", "/files?reservation="+answer.TransactionID, "x")
	equal(t, resp.StatusCode, http.StatusNotFound)
}
