package repairserver

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender/internal/repairserver/repairtest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func call(s *Server, method, target, body string, headers ...string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	return w
}

func get(s *Server, target string, headers ...string) *httptest.ResponseRecorder {
	return call(s, http.MethodGet, target, "", headers...)
}

// small has blocks of 4, 3 and 3 symbols of 10 bytes; the last symbol has 5.
func small() (*Server, *repairtest.Source, flute.File, string) {
	source := new(repairtest.Source)
	file, content := source.Add(flute.File{Location: "http://origin.example/d/a%20b", MD5: []byte{0xfb, 0xef, 0xff}, OTI: repairtest.ReedSolomon(95, 10, 4)})
	return New(Config{Source: source}), source, file, string(content)
}

const smallQuery = "/repair?fileURI=http://origin.example/d/a%2520b"

func parts(t *testing.T, w *httptest.ResponseRecorder, header string) (got string) {
	t.Helper()
	_, params, err := mime.ParseMediaType(w.Header().Get("Content-Type"))
	if err != nil || w.Header().Get("Content-Length") != fmt.Sprint(w.Body.Len()) {
		t.Fatalf("%v for %d bytes: %v", w.Header(), w.Body.Len(), err)
	}
	for r := multipart.NewReader(w.Body, params["boundary"]); ; {
		p, err := r.NextPart()
		if errors.Is(err, io.EOF) {
			return got
		}
		got += must(p, err).Header.Get(header) + "=" + string(must(io.ReadAll(p))) + ";"
	}
}

func TestSymbolContainerOnTheWire(t *testing.T) {
	s, _, _, c := small()
	want := "\x00\x01\x00\x00\x00\x00" + c[:10] + "\x00\x02\x00\x00\x00\x02" + c[20:40] +
		"\x00\x03\x00\x00\x01\x00" + c[40:70] + "\x00\x02\x00\x00\x02\x01" + c[80:] // the short symbol comes last
	query := smallQuery + "&Content-MD5=++//&SBN=2;ESI=1-2&SBN=0;ESI=0,2-3&SBN=1"
	for _, w := range []*httptest.ResponseRecorder{get(s, query), call(s, http.MethodPost, "/repair", query[len("/repair?"):])} {
		if w.Body.String() != want || w.Header().Get("Content-Type") != "application/simpleSymbolContainer" || w.Header().Get("Content-Length") != "99" {
			t.Errorf("got %d %v %x", w.Code, w.Header(), w.Body)
		}
	}
	if got := parts(t, get(s, "/repair?fileURI=http://origin.example/d/a%20b"), "Content-Location"); got != "http://origin.example/d/a%20b="+c+";" {
		t.Errorf("whole file: %q", got)
	}
}

func TestCountedSymbolsRunOnIntoRepairSymbols(t *testing.T) {
	s, _, file, c := small()
	body := get(s, smallQuery+"&SBN=0;ESI=3+3").Body.Bytes()
	if len(body) != 42 || string(body[:22]) != "\x00\x01\x00\x00\x00\x03"+c[30:40]+"\x00\x02\x00\x00\x00\x04" {
		t.Fatalf("got %x", body)
	}
	block := []byte(strings.Repeat("?", 20) + c[20:40])
	if err := new(fec.Decoder).Decode(file.OTI, block, []int{0, 1}, []int{4, 5}, [][]byte{body[22:32], body[32:]}); err != nil || string(block) != c[:40] {
		t.Errorf("got %x, %v", block, err)
	}
}

func TestStandardErrors(t *testing.T) {
	s, _, _, _ := small()
	for target, want := range map[string]string{
		"/repair?fileURI=file:///etc/passwd":                "400 0001 File not found\r\n",
		smallQuery + "&Content-MD5=AAAA":                    "400 0002 Content-MD5 not valid\r\n",
		smallQuery + "&SBN=1-3":                             "400 0003 SBN or ESI out of range\r\n",
		smallQuery + "&SBN=1;ESI=3":                         "400 0003",
		smallQuery + "&SBN=1;ESI=255+1":                     "400 0003",
		"/repair?serviceId=x&fdtInstanceId=1":               "400 0005",
		smallQuery + "&colour=red":                          "501",
		smallQuery + strings.Repeat("&", 20000):             "414",
		"/files/../../etc/passwd":                           "404",
		"/files/d/a%20b?version=0":                          "404",
		"/files/d/a%20b.gz":                                 "404",
		"/files/x?location=http://origin.example/d/a%2520b": "404",
		"/report": "405",
	} {
		if w := get(s, target); !strings.HasPrefix(fmt.Sprint(w.Code, " ", w.Body), want) {
			t.Errorf("%.60s: got %d %q", target, w.Code, w.Body)
		}
	}
}

func TestOneAnswerIsBounded(t *testing.T) {
	huge := fec.OTI{ID: fec.RaptorQ, TransferLength: 3 << 30, SymbolLength: 1408, Blocks: 250, SubBlocks: 1, Alignment: 4}
	all := repair.Term{Blocks: repair.Range{Last: 249}}
	groups, _ := planAnswer(huge, []repair.Term{all, all})
	symbols := 0
	for _, g := range groups {
		symbols += g.count
	}
	if bytes := symbols * 1408; bytes < maxAnswer || bytes > maxAnswer+chunkSize {
		t.Errorf("%d bytes", bytes)
	}
	var encodings []repair.Term
	for sbn := range 250 {
		encodings = append(encodings, repair.Term{Blocks: repair.Range{First: sbn, Last: sbn}, From: 20000, Count: 1 << 20})
	}
	if groups, _ = planAnswer(huge, encodings); len(groups) != 3 {
		t.Errorf("%d blocks of 12 MB would be encoded", len(groups))
	}
}

func TestByteRanges(t *testing.T) {
	s, _, file, c := small()
	const target = "/files/d/a%20b"
	for _, ranges := range []string{"bytes=0-9,90-94", "bytes=0-9,-5"} { // ours, and net/http's
		w := get(s, target, "Range", ranges, "If-Match", `"++//"`)
		if got := parts(t, w, "Content-Range"); w.Code != http.StatusPartialContent || got != "bytes 0-9/95="+c[:10]+";bytes 90-94/95="+c[90:]+";" {
			t.Errorf("%s: got %d %q", ranges, w.Code, got)
		}
	}
	for want, headers := range map[string][]string{
		"206 " + c[10:20]: {"Range", "bytes=10-19"},
		"200 " + c:        {"Range", "bytes=0-9,20-29", "If-Range", `"other"`},
		"412 ":            {"Range", "bytes=0-9,20-29", "If-Match", `"other"`},
		"416 more than":   {"Range", "bytes=0-0" + strings.Repeat(",0-0", maxRanges)},
	} {
		if w := get(s, target, headers...); !strings.HasPrefix(fmt.Sprint(w.Code, " ", w.Body), want) {
			t.Errorf("%.40v: got %d %q", headers, w.Code, w.Body)
		}
	}
	if got := get(s, target).Header().Get("Cache-Control"); got != "public, max-age=10" {
		t.Errorf("the current version: %s", got)
	}
	if w := get(s, must(repair.VersionURL("", file))); w.Body.String() != c || !strings.Contains(w.Header().Get("Cache-Control"), "immutable") {
		t.Errorf("got %d %v", w.Code, w.Header())
	}
}

func TestGzipObjectBesideAFileOfThatName(t *testing.T) {
	s, source, _, _ := small()
	packed, packedContent := source.Add(flute.File{Location: "file:///t", ContentEncoding: "gzip", OTI: repairtest.ReedSolomon(30, 10, 4)})
	if w := get(s, "/files/t.gz"); !bytes.Equal(w.Body.Bytes(), packedContent) || w.Header().Get("Content-Encoding") != "" {
		t.Errorf("got %d %v", w.Code, w.Header())
	}
	if got := get(s, "/files/t").Header().Get("Content-Encoding"); got != "gzip" {
		t.Errorf("got %q", got)
	}
	source.Add(flute.File{Location: "file:///t.gz", OTI: repairtest.ReedSolomon(30, 10, 4)})
	if w := get(s, must(repair.VersionURL("", packed))); !bytes.Equal(w.Body.Bytes(), packedContent) {
		t.Errorf("got %d %v", w.Code, w.Header())
	}
}

func TestOverloadIsAnsweredWithRetryAfter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _, _, _ := small()
		s.memory.TryAcquire(workingMemory)
		if w := get(s, smallQuery); w.Code != http.StatusServiceUnavailable || w.Header().Get("Retry-After") == "" || s.Stats().Overloaded != 1 {
			t.Errorf("got %d %v", w.Code, w.Header())
		}
		time.AfterFunc(queueTime/2, func() { s.memory.Release(workingMemory) })
		if w := get(s, smallQuery); w.Code != http.StatusOK {
			t.Errorf("after a short wait: %d", w.Code)
		}
	})
}

func TestStalledUploadsHoldOnlyWhatTheySent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _, _, _ := small()
		stall := func(sent int) {
			body, sender := io.Pipe()
			t.Cleanup(func() { sender.Close() })
			r := httptest.NewRequest(http.MethodPost, "/report", io.MultiReader(bytes.NewReader(make([]byte, sent)), body))
			r.ContentLength = repair.MaxDocument
			go s.ServeHTTP(httptest.NewRecorder(), r)
			synctest.Wait()
		}
		report := func() int { return call(s, http.MethodPost, "/report", "<receptionReport/>").Code }
		for range 100 {
			stall(0)
		}
		if got := report(); got != http.StatusOK {
			t.Errorf("behind silent clients: %d", got)
		}
		for range bodyMemory / repair.MaxDocument {
			stall(repair.MaxDocument)
		}
		if got, download := report(), get(s, smallQuery).Code; got != http.StatusServiceUnavailable || download != http.StatusOK {
			t.Errorf("with no room for bodies: report %d, download %d", got, download)
		}
	})
}

func TestCatalogPagesAndStartsOverAfterARestart(t *testing.T) {
	s, source, _, _ := small()
	for i := range pageFiles {
		source.Add(flute.File{Location: fmt.Sprint("file:///", i), OTI: repairtest.ReedSolomon(1, 10, 4)})
	}
	w := get(s, "/fdt", "Accept-Encoding", "gzip")
	fdt := must(flute.ParseFDT(must(io.ReadAll(must(gzip.NewReader(w.Body)))), time.Now()))
	if len(fdt.Files) != pageFiles || w.Header().Get(repairwire.MoreHeader) != "true" {
		t.Fatalf("%d files, %v", len(fdt.Files), w.Header())
	}
	w = get(s, "/fdt?after="+w.Header().Get(repairwire.CursorHeader))
	if fdt = must(flute.ParseFDT(w.Body.Bytes(), time.Now())); len(fdt.Files) != 1 {
		t.Errorf("%d files", len(fdt.Files))
	}
	end := "/fdt?after=" + w.Header().Get(repairwire.CursorHeader)
	if old, restarted := get(s, end).Code, get(New(Config{Source: source}), end).Code; old != http.StatusNoContent || restarted != http.StatusOK {
		t.Errorf("got %d and %d", old, restarted)
	}
}

func TestCatalogLeavesOutWhatAReceiverHasOfThisRunOnly(t *testing.T) {
	s, source, _, _ := small()
	cursor := get(s, "/fdt").Header().Get(repairwire.CursorHeader)
	for i := range 4 {
		source.Add(flute.File{Location: fmt.Sprint("file:///", i), OTI: repairtest.ReedSolomon(1, 10, 4)})
	}
	listed := func(s *Server, have string) (tois []uint64) {
		for _, f := range must(flute.ParseFDT(get(s, "/fdt?after="+cursor+"&have="+have).Body.Bytes(), time.Now())).Files {
			tois = append(tois, f.TOI)
		}
		return tois
	}
	const threeAndFour = "AwI"
	got := fmt.Sprint(listed(s, threeAndFour), listed(s, "gA"), listed(s, "*"), listed(New(Config{Source: source}), threeAndFour))
	if want := "[2 5] [2 3 4 5] [2 3 4 5] [1 2 3 4 5]"; got != want {
		t.Errorf("listed %s, want %s", got, want)
	}
}

func TestReportsUnderAGroupKey(t *testing.T) {
	key := must(trust.NewGroupKey())
	var kept []string
	var failure error
	s := New(Config{Source: new(repairtest.Source), Key: key, OnReport: func(r repair.Report, from netip.Addr) error {
		kept = append(kept, r.ClientID+" "+from.String())
		return failure
	}})
	body := repair.Report{ClientID: "c1", Files: []repair.FileReport{{URI: "a", Success: true}}}.Marshal()
	post := func(body []byte, mac string) int {
		return call(s, http.MethodPost, "/report", string(body), repairwire.MACHeader, mac).Code
	}
	mac := repairwire.MAC(key, "/report", body)
	got := []int{
		post(body, ""), post(append(body, ' '), mac), post(body, repairwire.MAC(must(trust.NewGroupKey()), "/report", body)),
		post(make([]byte, repair.MaxDocument+1), mac), post(nil, repairwire.MAC(key, "/report", nil)), post(body, mac),
	}
	if fmt.Sprint(got, kept) != "[403 403 403 413 400 200] [c1 192.0.2.1]" {
		t.Errorf("got %v %v", got, kept)
	}
	if failure = errors.New("disk full"); post(body, mac) != http.StatusServiceUnavailable {
		t.Error("a report that was not kept was acknowledged")
	}
}

func FuzzRequests(f *testing.F) {
	f.Add("&SBN=0-1&SBN=2;ESI=1+9", "bytes=0-1,5-9")
	s, source, _, _ := small()
	source.Add(flute.File{Location: "s", OTI: fec.OTI{ID: fec.RaptorQ, TransferLength: 95, SymbolLength: 12, Blocks: 2, SubBlocks: 2, Alignment: 4}})
	f.Fuzz(func(t *testing.T, terms, ranges string) {
		for _, w := range []*httptest.ResponseRecorder{
			call(s, http.MethodPost, "/repair", "fileURI=d/a b"+terms), call(s, http.MethodPost, "/repair", "fileURI=s"+terms), get(s, "/files/s", "Range", ranges),
		} {
			if w.Code/100 == 2 && w.Header().Get("Content-Length") != fmt.Sprint(w.Body.Len()) || w.Code == http.StatusInternalServerError {
				t.Errorf("%d %v with %d bytes", w.Code, w.Header(), w.Body.Len())
			}
		}
	})
}
