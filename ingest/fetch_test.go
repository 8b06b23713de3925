package ingest

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// origin answers the nth request with the nth handler, and later ones with the last.
func origin(t *testing.T, script ...http.HandlerFunc) (f *Fetcher, url string, requests *atomic.Int32) {
	t.Helper()
	requests = new(atomic.Int32)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		script[min(int(requests.Add(1)), len(script))-1](w, r)
	}))
	t.Cleanup(server.Close)
	return &Fetcher{Spool: newSpool(t, 0), Client: server.Client(), backoff: time.Millisecond}, server.URL + "/f?signature=secret", requests
}

func serve(etag string, data []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", etag)
		w.Header().Set("Content-Type", "image/png")
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	}
}

// half sends half of the file, calls then, and drops the connection.
func half(etag string, data []byte, then func(*http.Request)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", etag)
		w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		w.Write(data[:len(data)/2])
		w.(http.Flusher).Flush()
		if then != nil {
			then(r)
		}
	}
}

func status(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

func hang(r *http.Request) { <-r.Context().Done() }

func TestFetchRecovers(t *testing.T) {
	old, changed := content(1, 600_000), content(2, 600_000)
	onlyTheRest := func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") != "bytes=300000-" || r.Header.Get("If-Range") != `"1"` {
			t.Errorf("resumed with %v", r.Header)
		}
		serve(`"1"`, old)(w, r)
	}
	without := func(header string, next http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) { r.Header.Del(header); next(w, r) }
	}
	cut := half(`"1"`, old, nil)
	for name, c := range map[string]struct {
		script []http.HandlerFunc
		want   []byte
	}{
		"busy":             {[]http.HandlerFunc{status(503), status(429), serve(`"1"`, old)}, old},
		"redirect":         {[]http.HandlerFunc{http.RedirectHandler("/g", http.StatusFound).ServeHTTP, serve(`"1"`, old)}, old},
		"resume":           {[]http.HandlerFunc{cut, status(502), onlyTheRest}, old},
		"changed":          {[]http.HandlerFunc{cut, serve(`"2"`, changed)}, changed},
		"ignores If-Range": {[]http.HandlerFunc{cut, without("If-Range", serve(`"2"`, changed))}, changed},
		"ignores Range":    {[]http.HandlerFunc{cut, without("Range", serve(`"1"`, old))}, old},
		"weak validator":   {[]http.HandlerFunc{half(`W/"1"`, old, nil), without("If-Range", serve(`W/"1"`, changed))}, changed},
		"empty":            {[]http.HandlerFunc{serve(`"1"`, nil)}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			f, url, _ := origin(t, c.script...)
			result, err := f.Fetch(t.Context(), Request{URL: url})
			if err != nil {
				t.Fatal(err)
			}
			wantStored(t, result.File, c.want)
			_ = f.Spool.Remove(result.File.Name)
			wantEmpty(t, f.Spool)
		})
	}
}

func TestFetchGivesUp(t *testing.T) {
	data := content(1, 10_000)
	for name, c := range map[string]struct {
		script   []http.HandlerFunc
		maxSize  int64
		code     int
		is       error
		requests int32
	}{
		"missing":      {script: []http.HandlerFunc{status(404)}, code: 404, requests: 1},
		"down":         {script: []http.HandlerFunc{status(503)}, code: 503, requests: 5},
		"unasked 304":  {script: []http.HandlerFunc{status(304)}, code: 304, requests: 1},
		"withdrawn":    {script: []http.HandlerFunc{half(`"1"`, data, nil), status(410)}, code: 410, requests: 2},
		"too large":    {script: []http.HandlerFunc{serve(`"1"`, data)}, maxSize: 9, is: ErrTooLarge, requests: 1},
		"always short": {script: []http.HandlerFunc{half(`"1"`, data, nil)}, is: ErrBroken, requests: 5},
	} {
		t.Run(name, func(t *testing.T) {
			f, url, requests := origin(t, c.script...)
			_, err := f.Fetch(t.Context(), Request{URL: url, MaxSize: c.maxSize})
			refusal, _ := errors.AsType[*StatusError](err)
			if c.is != nil && !errors.Is(err, c.is) || c.code != 0 && (refusal == nil || refusal.Code != c.code) || requests.Load() != c.requests {
				t.Fatalf("%v after %d requests", err, requests.Load())
			}
			wantEmpty(t, f.Spool)
		})
	}
}

func TestStalledOriginTimesOut(t *testing.T) {
	trickle := func(w http.ResponseWriter, r *http.Request) {
		for r.Context().Err() == nil {
			w.Write([]byte{0})
			w.(http.Flusher).Flush()
			time.Sleep(5 * time.Millisecond)
		}
	}
	silent := func(_ http.ResponseWriter, r *http.Request) { hang(r) }
	for _, handler := range []http.HandlerFunc{silent, half(`"1"`, content(1, 9000), hang), trickle} {
		f, url, _ := origin(t, handler)
		f.stall, f.attempts = 50*time.Millisecond, 1
		if _, err := f.Fetch(t.Context(), Request{URL: url}); !errors.Is(err, ErrStalled) {
			t.Errorf("got %v", err)
		}
		wantEmpty(t, f.Spool)
	}
}

func TestCancelMidFetchLeavesNothing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	f, url, _ := origin(t, half(`"1"`, content(1, 8<<20), func(r *http.Request) { cancel(); hang(r) }))
	if _, err := f.Fetch(ctx, Request{URL: url}); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	wantEmpty(t, f.Spool)
}

func TestConditionalRefresh(t *testing.T) {
	bare304 := func(header, want string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if got := r.Header.Get(header); got != want {
				t.Errorf("%s is %q, want %q", header, got, want)
			}
			w.WriteHeader(http.StatusNotModified)
		}
	}
	const date = "Sun, 06 Nov 1994 08:49:37 GMT"
	f, url, _ := origin(t, serve(`"1"`, []byte("one")), bare304("If-None-Match", `"1"`), bare304("If-Modified-Since", date), serve(`"2"`, []byte("two")))
	first, err := f.Fetch(t.Context(), Request{URL: url})
	if err != nil || first.ContentType != "image/png" {
		t.Fatalf("%+v, %v", first, err)
	}
	for _, known := range []Version{first.Version, {LastModified: date}} {
		if same, err := f.Fetch(t.Context(), Request{URL: url, Known: known}); err != nil || !same.NotModified || same.Version != known {
			t.Fatalf("%+v, %v", same, err)
		}
	}
	next, err := f.Fetch(t.Context(), Request{URL: url, Known: first.Version})
	if err != nil || next.Version.ETag != `"2"` {
		t.Fatalf("%+v, %v", next, err)
	}
	wantStored(t, next.File, []byte("two"))
}

func TestErrorsHideTheURL(t *testing.T) {
	f, url, _ := origin(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	for _, url := range []string{url, "ftp://host/secret", "http://%secret"} {
		if _, err := f.Fetch(t.Context(), Request{URL: url}); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAVersionFromThePresentSecondIsNotTrusted(t *testing.T) {
	const modified, second, later = "Sun, 06 Nov 1994 08:49:37 GMT", `"2ebc98a1-3"`, "Sun, 06 Nov 1994 08:49:38 GMT"
	for _, c := range []struct {
		date, etag string
		want       Version
	}{
		{modified, "", Version{}},
		{modified, second, Version{}},
		{modified, `"hash"`, Version{ETag: `"hash"`}},
		{later, "", Version{LastModified: modified}},
		{later, second, Version{second, modified}},
	} {
		f, url, _ := origin(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", c.date)
			w.Header().Set("Last-Modified", modified)
			w.Header().Set("ETag", c.etag)
		})
		if got, err := f.Fetch(t.Context(), Request{URL: url}); err != nil || got.Version != c.want {
			t.Errorf("at %s with ETag %s: %v, %v", c.date, c.etag, got.Version, err)
		}
	}
}
