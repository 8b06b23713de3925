package fetch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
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
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender"
)

// inMemory is a transport that opens no socket.
type inMemory func(http.ResponseWriter, *http.Request)

func (h inMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Body == nil {
		r.Body = http.NoBody
	}
	w := httptest.NewRecorder()
	h(w, r)
	if err := context.Cause(r.Context()); err != nil {
		return nil, err
	}
	resp := w.Result()
	resp.Request = r
	return resp, nil
}

func (h inMemory) client(key *trust.GroupKey) *Client {
	return New(Config{HTTP: &http.Client{Transport: h}, Key: key})
}

var acknowledgement = repair.Report{Files: []repair.FileReport{{URI: "a", Success: true}}}

func TestOnlyTheSenderAndNamedHostsAreContacted(t *testing.T) {
	servers := Announced(repair.Procedures{RepairURIs: []string{"https://CDN.example:8443/r"}})
	servers.Sender = netip.MustParseAddr("192.0.2.1")
	for target, want := range map[string]string{
		"http://192.0.2.1:81/":                   "192.0.2.1:81",
		"http://[::ffff:192.0.2.1]/":             "192.0.2.1",
		"http://0.0.0.0:81/":                     "192.0.2.1:81",
		"http://cdn.example/":                    "cdn.example",
		"http://192.0.2.1/?http://cdn.example/":  "192.0.2.1cdn.example",
		"http://192.0.2.1/?http://198.51.100.7/": "192.0.2.1 refused",
		"http://198.51.100.7/":                   " refused",
		"http://192.0.2.1@other.example/":        " refused",
		"http://cdn.example.other.example/":      " refused",
		"ftp://192.0.2.1/":                       "",
	} {
		got := ""
		servers.Report = []string{target}
		err := inMemory(func(w http.ResponseWriter, r *http.Request) {
			if got += r.URL.Host; r.URL.RawQuery != "" {
				http.Redirect(w, r, r.URL.RawQuery, http.StatusTemporaryRedirect)
			}
		}).client(nil).Report(t.Context(), servers, acknowledgement)
		if errors.Is(err, ErrRefused) {
			got += " refused"
		}
		if got != want {
			t.Errorf("%s: got %q, %v", target, got, err)
		}
	}
}

func TestRetryAfterAndSilence(t *testing.T) {
	for _, c := range []struct {
		name        string
		first       http.HandlerFunc
		least, most time.Duration
		failure     string
	}{
		{"seconds", status(http.StatusServiceUnavailable, "10"), 10 * time.Second, 15 * time.Second, ""},
		{"date", status(http.StatusServiceUnavailable, "Sat, 01 Jan 2000 00:00:20 GMT"), 20 * time.Second, 30 * time.Second, ""},
		{"too long", status(http.StatusServiceUnavailable, "600"), 0, 0, "busy until"},
		{"none", status(http.StatusServiceUnavailable, ""), 0, 0, "503"},
		{"silent", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, stallTime, stallTime, "sent nothing"},
	} {
		synctest.Test(t, func(t *testing.T) {
			start, requests := time.Now(), 0
			client := inMemory(func(w http.ResponseWriter, r *http.Request) {
				if requests++; requests == 1 {
					c.first(w, r)
				}
			}).client(nil)
			servers := Announced(repair.Procedures{ReportURIs: []string{"http://bmsc.example/"}})
			err := client.Report(t.Context(), servers, acknowledgement)
			if took := time.Since(start); took < c.least || took > c.most || (err == nil) != (c.failure == "") || !strings.Contains(fmt.Sprint(err), c.failure) {
				t.Errorf("%s: %v after %v", c.name, err, took)
			}
			if c.name == "too long" && (client.Report(t.Context(), servers, acknowledgement) == nil || requests != 1) {
				t.Error("a busy server was asked again")
			}
		})
	}
}

func TestManyFilesThroughCatalogNeedsAndReport(t *testing.T) {
	const count = 1200
	key, err := trust.NewGroupKey()
	if err != nil {
		t.Fatal(err)
	}
	reported := 0
	server := newSource(t, sender.Config{Key: key.Secret(), OnReport: func(r repair.Report, _ netip.Addr) error {
		if r.ClientID == "me" {
			reported += len(r.Files)
		}
		return nil
	}})
	server.unsent = strings.Repeat("folder/", 140) + "1199"
	var last flute.File
	for i := range count { // long names, so that each exchange takes several requests
		last, _ = server.Add(flute.File{Location: fmt.Sprint(strings.Repeat("folder/", 140), i), OTI: reedSolomon(int64(i%3*50), 10, 4), Encryption: trust.Age})
	}
	client, servers := inMemory(server.ServeHTTP).client(key), Announced(sender.Procedures("http://bmsc.example/", 0))

	var needs []FileNeeds
	report := repair.Report{ClientID: "me"}
	for cursor, more := "", true; more; {
		var fdt Page
		if fdt, cursor, more, err = client.Catalog(t.Context(), servers, cursor, nil); err != nil {
			t.Fatal(err)
		}
		for _, f := range fdt.Files {
			needs = append(needs, FileNeeds{f, []flute.Need{{Count: 1}}})
			report.Files = append(report.Files, repair.FileReport{URI: f.Location, Success: true})
		}
	}
	needs = append(needs, FileNeeds{last, []flute.Need{{Count: 1}}}) // not in the catalog, as it is not sent yet
	report.Files = append(report.Files, repair.FileReport{URI: last.Location, Success: true})
	verdicts, err := client.Needs(t.Context(), servers, 0.05, needs)
	if want := "[" + strings.Repeat("unicast ", count-1) + "wait]"; err != nil || fmt.Sprint(verdicts) != want {
		t.Errorf("got %d verdicts, %.80v, %v", len(verdicts), fmt.Sprint(verdicts), err)
	}
	if err := client.Report(t.Context(), servers, report); err != nil || reported != count {
		t.Errorf("%d files reported, %v", reported, err)
	}
	if err := inMemory(server.ServeHTTP).client(nil).Report(t.Context(), servers, report); err == nil || !strings.Contains(err.Error(), "group key") {
		t.Errorf("without the key: %v", err)
	}
}

// Whatever a server answers, the repair ends, and the sink gets only whole symbols of the file.
func FuzzAnswers(f *testing.F) {
	f.Add("multipart/byteranges; boundary=b", "", []byte("--b\r\nContent-Range: bytes 0-31/95\r\n\r\n"+strings.Repeat("x", 32)+"\r\n--b--"))
	f.Add("", "bytes 0-94/95", make([]byte, 95))
	f.Add(repair.ContainerType, "", []byte("\x00\x02\x00\x00\x00\x01"+strings.Repeat("x", 24)))
	file := flute.File{Location: "a", OTI: fec.OTI{ID: fec.RaptorQ, TransferLength: 95, SymbolLength: 12, Blocks: 2, SubBlocks: 2, Alignment: 4}}
	f.Fuzz(func(t *testing.T, contentType, contentRange string, body []byte) {
		client := inMemory(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType)
			w.Header().Set("Content-Range", contentRange)
			w.WriteHeader(http.StatusPartialContent)
			_, _ = io.Copy(w, bytes.NewReader(body))
		}).client(nil)
		_, _ = client.Repair(t.Context(), Announced(repair.Procedures{Base: "http://bmsc.example"}), file, []Gap{{0, []int{0, 2}}, {1, nil}}, nil,
			sinkFunc(func(sbn, esi int, data []byte) error {
				if sbn < 0 || sbn > 1 || esi < 0 || len(data) == 0 || len(data)%12 != 0 {
					t.Errorf("SBN %d, ESI %d, %d bytes", sbn, esi, len(data))
				}
				return nil
			}))
	})
}
