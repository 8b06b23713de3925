package fetch

import (
	"bytes"
	"crypto/md5" //nolint:gosec // Content-MD5
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/sender"
)

var loopback = netip.MustParseAddr("127.0.0.1")

func serve(t testing.TB, h http.HandlerFunc) string {
	t.Helper()
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

func newClient(t testing.TB) *Client {
	c := New(Config{})
	t.Cleanup(c.Close)
	return c
}

// plain is a web server that knows nothing of FLUTE.
func plain(content []byte, etag string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if etag != "" {
			w.Header().Set("ETag", etag)
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	}
}

func without(header string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del(header)
		next(w, r)
	}
}

func status(code int, retryAfter string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", retryAfter)
		w.WriteHeader(code)
	}
}

type sinkFunc func(sbn, esi int, data []byte) error

func (f sinkFunc) Symbols(sbn, esi int, data []byte) error { return f(sbn, esi, data) }

// repairExactly fails unless each symbol of the gaps, and no other, comes once and is right.
func repairExactly(t *testing.T, servers Servers, file flute.File, content []byte, gaps []Gap) Outcome {
	t.Helper()
	want, size := map[[2]int][]byte{}, file.OTI.SymbolLength
	for _, gap := range gaps {
		block := blockOf(file.OTI, content, gap.SBN)
		for esi := range len(block) / size {
			if gap.ESIs == nil || slices.Contains(gap.ESIs, esi) {
				want[[2]int{gap.SBN, esi}] = block[esi*size:][:size]
			}
		}
	}
	servers.Sender = loopback
	outcome, err := newClient(t).Repair(t.Context(), servers, file, gaps, nil, sinkFunc(func(sbn, esi int, data []byte) error {
		for symbol := range slices.Chunk(data, size) {
			if !bytes.Equal(symbol, want[[2]int{sbn, esi}]) {
				return fmt.Errorf("SBN %d, ESI %d is wrong or unwanted", sbn, esi)
			}
			delete(want, [2]int{sbn, esi})
			esi++
		}
		return nil
	}))
	if err != nil || len(want) > 0 {
		t.Fatalf("%s, %+v: %d symbols did not come: %v", file.Location, file.OTI, len(want), err)
	}
	return outcome
}

func scatter(rng *rand.Rand, oti fec.OTI, loss float64) (gaps []Gap) {
	p := oti.Partition()
	for sbn := range p.Blocks() {
		gap := Gap{SBN: sbn}
		for esi := range p.K(sbn) {
			if rng.Float64() < loss {
				gap.ESIs = append(gap.ESIs, esi)
			}
		}
		if len(gap.ESIs) > 0 {
			gaps = append(gaps, gap)
		}
	}
	return gaps
}

func seeded() *rand.Rand { return rand.New(rand.NewPCG(3, 4)) }

func TestAnyLayoutFromAnyKindOfServer(t *testing.T) {
	rng, source := seeded(), newSource(t, sender.Config{})
	ours := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/std/") && len(r.RequestURI)+len(r.Header.Get("Range")) > 1900 {
			t.Errorf("a request of over 2048 bytes: %s %v", r.RequestURI, r.Header)
		}
		if r.URL.Path == "/std/whole/repair" && strings.Contains(r.URL.RawQuery, "SBN") {
			w.WriteHeader(http.StatusNotImplemented)
			return
		}
		if r.URL.Query().Has("deaf") {
			r.Header.Del("Range")
		}
		r.URL.Path = strings.TrimPrefix(strings.TrimPrefix(r.URL.Path, "/std"), "/whole")
		source.ServeHTTP(w, r)
	})
	for i := range 120 {
		oti := reedSolomon(1+rng.Int64N(1<<rng.IntN(17)), 4*(1+rng.IntN(12)), 1+rng.IntN(200))
		if i%2 == 0 {
			oti.ID, oti.Alignment, oti.SubBlocks = fec.RaptorQ, 4, 1+rng.IntN(oti.SymbolLength/4)
			oti.Blocks = 1 + rng.IntN(min(int(oti.TransferLength-1)/oti.SymbolLength+1, 5))
		}
		file, content := source.Add(flute.File{Location: flute.FileLocation(fmt.Sprint("d é/100% #+&;=?", i)), OTI: oti})
		gaps := scatter(rng, oti, []float64{0.05, 0.5, 1}[i%3])
		for _, servers := range []Servers{{Base: ours}, {Repair: []string{ours + "/std/repair"}}, {Repair: []string{ours + "/std/whole/repair"}}} {
			if got := repairExactly(t, servers, file, content, gaps); len(got.Used) > 1 {
				t.Errorf("used %v", got.Used)
			}
		}
		for _, query := range []string{"", "?deaf"} {
			file.Alternates[0] = []string{fileURL(ours+"/std", file.Location) + query}
			repairExactly(t, Servers{}, file, content, gaps)
		}
	}
}

func TestWholeFileAndShortLastSymbolFetchExactlyThat(t *testing.T) {
	file, content := newSource(t, sender.Config{}).Add(flute.File{OTI: reedSolomon(95, 10, 4)})
	var asked atomic.Value
	file.Alternates[0] = []string{serve(t, func(w http.ResponseWriter, r *http.Request) {
		asked.Store(r.Header.Get("Range"))
		plain(content, "")(w, r)
	})}
	for want, gaps := range map[string][]Gap{
		"95 ":                 {{SBN: 0}, {SBN: 1}, {SBN: 2}},
		"5 bytes=90-94":       {{SBN: 2, ESIs: []int{2}}},
		"50 bytes=0-9,30-69":  {{SBN: 1}, {SBN: 0, ESIs: []int{3, 0}}},
		"65 bytes=0-39,70-94": {{SBN: 0}, {SBN: 2}},
	} {
		if got := fmt.Sprint(repairExactly(t, Servers{}, file, content, gaps).Bytes, " ", asked.Load()); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestFailoverInAnyOrderNeverMixesVersions(t *testing.T) {
	source := newSource(t, sender.Config{})
	file, content := source.Add(flute.File{ETag: "v1", OTI: reedSolomon(9995, 10, 100)})
	_, newer := source.Add(file)
	gaps := scatter(seeded(), file.OTI, 0.3)
	bad := []string{
		serve(t, status(http.StatusServiceUnavailable, "")), serve(t, status(http.StatusServiceUnavailable, "3600")),
		serve(t, status(http.StatusInternalServerError, "")), serve(t, status(http.StatusNoContent, "")),
		serve(t, plain(newer, `"v2"`)), serve(t, without("If-Match", plain(newer, `"v2"`))),
		serve(t, without("If-Match", plain(append(newer, 0), ""))),
		serve(t, without("If-Match", without("Range", plain(newer[1:], "")))),
		serve(t, func(w http.ResponseWriter, _ *http.Request) { // breaks off, after some of the gaps
			w.Header().Set("Content-Length", "9995")
			_, _ = w.Write(content[:5005])
		}),
	}
	for _, good := range []string{serve(t, plain(content, `"v1"`)), serve(t, without("Range", plain(content, `"v1"`)))} {
		file.Alternates = [2][]string{bad, {good}}
		repairExactly(t, Servers{}, file, content, gaps)
		for range 10 { // the client shuffles
			file.Alternates = [2][]string{append(bad, good)}
			repairExactly(t, Servers{}, file, content, gaps)
		}
	}

	sum := md5.Sum(content) //nolint:gosec // Content-MD5
	file.ETag, file.MD5 = "", sum[:]
	file.Alternates = [2][]string{{bad[4], serve(t, plain(content, repair.ETag(file)))}}
	for range 10 {
		repairExactly(t, Servers{}, file, content, gaps)
	}
}

func TestFileThatChangesBetweenRequests(t *testing.T) {
	source := newSource(t, sender.Config{})
	file, content := source.Add(flute.File{OTI: reedSolomon(40000, 10, 100)})
	_, newer := source.Add(file)
	var changed atomic.Bool
	file.Alternates = [2][]string{{serve(t, func(w http.ResponseWriter, r *http.Request) {
		if changed.Swap(true) {
			plain(newer, `"b"`)(w, r)
		} else {
			plain(content, `"a"`)(w, r)
		}
	})}, {serve(t, plain(content, ""))}}
	if got := repairExactly(t, Servers{}, file, content, scatter(seeded(), file.OTI, 0.3)); len(got.Used) != 2 {
		t.Errorf("used %v", got.Used)
	}
}

func TestRepairSymbolsMayStandIn(t *testing.T) {
	file := flute.File{Location: "a", OTI: reedSolomon(8, 2, 4)}
	var queries []string
	u := serve(t, func(w http.ResponseWriter, r *http.Request) {
		queries = append(queries, r.URL.RawQuery)
		w.Header().Set("Content-Type", repair.ContainerType)
		_, _ = w.Write([]byte([]string{"\x00\x02\x00\x00\x00\x09r9rA", "\x00\x02\x00\x00\x00\x00s0s1"}[len(queries)-1]))
	})
	got := ""
	_, err := newClient(t).Repair(t.Context(), Servers{Sender: loopback, Repair: []string{u}}, file, []Gap{{ESIs: []int{1, 2, 3}}}, nil,
		sinkFunc(func(_, esi int, data []byte) error { got += fmt.Sprintf("%d=%s ", esi, data); return nil }))
	if err != nil || got != "9=r9rA 1=s1 " || fmt.Sprint(queries) != "[fileURI=a&SBN=0;ESI=1-3 fileURI=a&SBN=0;ESI=1]" {
		t.Errorf("got %q for %v, %v", got, queries, err)
	}
}

func TestErrorsThatTheCallerActsOn(t *testing.T) {
	source := newSource(t, sender.Config{})
	old, _ := source.Add(flute.File{Location: "a", OTI: reedSolomon(95, 10, 4)})
	file, _ := source.Add(old)
	servers := Servers{Sender: loopback, Base: serve(t, source.ServeHTTP)}
	full, calls := errors.New("disk full"), 0
	try := func(servers Servers, f flute.File, avoid []string) (Outcome, error) {
		return newClient(t).Repair(t.Context(), servers, f, []Gap{{}}, avoid, sinkFunc(func(int, int, []byte) error { calls++; return full }))
	}
	first, err := try(servers, file, nil)
	if !errors.Is(err, full) || calls != 1 {
		t.Errorf("%d calls, %v", calls, err)
	}
	second, _ := try(servers, file, first.Used)
	if _, err := try(servers, file, append(first.Used, second.Used...)); !errors.Is(err, ErrNoServer) {
		t.Errorf("all avoided: %v", err)
	}
	if _, err := try(servers, old, nil); !errors.Is(err, ErrGone) {
		t.Errorf("replaced: %v", err)
	}
	servers.Repair = []string{serve(t, status(http.StatusBadGateway, ""))}
	if _, err := try(servers, old, nil); err == nil || errors.Is(err, ErrGone) {
		t.Errorf("one server might still have it: %v", err)
	}
}

// BenchmarkRepair fetches from our own server over loopback.
func BenchmarkRepair(b *testing.B) {
	source := newSource(b, sender.Config{})
	file, _ := source.Add(flute.File{Location: "a", OTI: reedSolomon(256<<20, 1408, 200)})
	base := serve(b, source.ServeHTTP)
	for _, loss := range []float64{1, 0.05} {
		gaps := scatter(seeded(), file.OTI, loss)
		for name, servers := range map[string]Servers{"ranges": {Base: base}, "symbols": {Repair: []string{base + "/repair"}}} {
			b.Run(fmt.Sprintf("%s/missing=%v", name, loss), func(b *testing.B) {
				client := newClient(b)
				servers.Sender = loopback
				for b.Loop() {
					outcome, err := client.Repair(b.Context(), servers, file, gaps, nil, sinkFunc(func(int, int, []byte) error { return nil }))
					if err != nil {
						b.Fatal(err)
					}
					b.SetBytes(outcome.Bytes)
				}
			})
		}
	}
}
