package ingest

import (
	"bufio"
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newSpool(t testing.TB, quota int64) *Spool {
	t.Helper()
	s, err := OpenSpool(t.TempDir(), quota)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func content(seed byte, size int) []byte {
	b := make([]byte, size)
	rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func wantStored(t *testing.T, file File, want []byte) {
	t.Helper()
	got, err := os.ReadFile(file.Path)
	sum := md5.Sum(want)
	if err != nil || !bytes.Equal(got, want) || file.Size != int64(len(want)) || !bytes.Equal(file.MD5, sum[:]) {
		t.Fatalf("stored %d bytes as %+v (%v), want %d", len(got), file, err, len(want))
	}
}

func wantEmpty(t *testing.T, s *Spool) {
	t.Helper()
	entries, err := os.ReadDir(s.dir)
	if used, _ := s.Usage(); err != nil || used != 0 || len(entries) != 0 {
		t.Fatalf("%d bytes in use, entries %v, %v", used, entries, err)
	}
}

func TestPutComputesDigests(t *testing.T) {
	s := newSpool(t, 0)
	for _, size := range []int{0, 1, chunkSize - 1, chunkSize, 20*chunkSize + 1} {
		data := content(1, size)
		file, err := s.Put(t.Context(), iotest.HalfReader(bytes.NewReader(data)), Options{SHA256: true})
		if sum := sha256.Sum256(data); err != nil || !bytes.Equal(file.SHA256, sum[:]) {
			t.Fatalf("%d bytes: %+v, %v", size, file, err)
		}
		wantStored(t, file, data)
		if got := hex.EncodeToString(file.XXH64); size == 0 && got != "ef46db3751d8e999" {
			t.Errorf("xxHash64 of nothing is %s", got)
		}
	}
}

func TestRefusedFileLeavesNothing(t *testing.T) {
	s := newSpool(t, 3*chunkSize)
	sized := func(n int) io.Reader { return bytes.NewReader(make([]byte, n)) }
	unread := iotest.ErrReader(errors.New("read before the refusal"))
	for name, c := range map[string]struct {
		body io.Reader
		opts Options
		want error
	}{
		"declared over quota": {unread, Options{Size: 1<<63 - 1}, ErrQuota},
		"declared over limit": {unread, Options{Size: 11, MaxSize: 10}, ErrTooLarge},
		"grows over quota":    {sized(3*chunkSize + 1), Options{}, ErrQuota},
		"grows over limit":    {sized(11), Options{MaxSize: 10}, ErrTooLarge},
		"short":               {sized(9), Options{Size: 10}, ErrBroken},
		"long":                {sized(11), Options{Size: 10}, ErrBroken},
		"wrong digest":        {sized(1), Options{MD5: make([]byte, 16)}, ErrBroken},
		"cut off":             {io.MultiReader(sized(chunkSize+5), iotest.ErrReader(io.ErrUnexpectedEOF)), Options{}, ErrBroken},
	} {
		if _, err := s.Put(t.Context(), c.body, c.opts); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
		wantEmpty(t, s)
	}
}

func TestQuotaSurvivesRestartAndIsReclaimed(t *testing.T) {
	s := newSpool(t, 10)
	kept, err1 := s.Put(t.Context(), strings.NewReader("123456"), Options{})
	_, err2 := s.Put(t.Context(), strings.NewReader("7890"), Options{})
	err3 := os.WriteFile(filepath.Join(s.dir, "crashed.file.part"), []byte("x"), 0o600)
	s, err4 := OpenSpool(s.dir, 10)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Put(t.Context(), strings.NewReader("x"), Options{}); !errors.Is(err, ErrQuota) {
		t.Fatalf("full spool: %v", err)
	}
	err := s.Sweep(func(name string) bool { return name == kept.Name })
	if used, _ := s.Usage(); err != nil || used != 6 {
		t.Fatalf("after the sweep: %d bytes, %v", used, err)
	}
	if err := errors.Join(s.Remove(kept.Name), s.Remove(kept.Name)); err != nil {
		t.Fatal(err)
	}
	wantEmpty(t, s)
}

func TestReceive(t *testing.T) {
	s := newSpool(t, 1000)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		stall, _ := time.ParseDuration(r.Header.Get("Stall"))
		file, err := s.Receive(w, r, Options{stall: stall})
		if err != nil {
			http.Error(w, err.Error(), StatusCode(err))
			return
		}
		_ = s.Remove(file.Name)
		w.WriteHeader(http.StatusCreated)
	}))
	defer server.Close()
	for _, c := range []struct {
		rest   string
		hangUp bool
		want   int
	}{
		{"Content-Length: 3\r\nContent-MD5: kAFQmDzST7DWlj99KOF/cg==\r\n\r\nabc", false, 201},
		{"Content-Length: 3\r\nContent-MD5: kAFQmDzST7DWlj99KOF/cg==\r\n\r\nabd", false, 400},
		{"Content-Length: 3\r\nContent-Range: bytes 0-2/9\r\n\r\nabc", false, 400},
		{"Content-Length: 5000000\r\nExpect: 100-continue\r\n\r\n", false, 507},
		{"Content-Length: 9\r\nStall: 20ms\r\n\r\nabc", false, 408},
		{"Content-Length: 9\r\n\r\nabc", true, 400},
		{"Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n", true, 400},
	} {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprint(conn, "PUT / HTTP/1.1\r\nHost: x\r\n", c.rest)
		if c.hangUp {
			_ = conn.(*net.TCPConn).CloseWrite()
		}
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil || resp.StatusCode != c.want {
			t.Fatalf("%q: %v, %v", c.rest, resp, err)
		}
		resp.Body.Close()
		conn.Close()
		wantEmpty(t, s)
	}
}

func TestReclaimMakesRoom(t *testing.T) {
	s := newSpool(t, 10)
	var old []string
	for range 3 {
		file, err := s.Put(t.Context(), strings.NewReader("123"), Options{})
		if err != nil {
			t.Fatal(err)
		}
		old = append(old, file.Name)
	}
	s.Reclaim = func(context.Context, int64) {
		if len(old) > 0 {
			_ = s.Remove(old[0])
			old = old[1:]
		}
	}
	for _, c := range []struct {
		size, left int
		want       error
	}{{11, 3, ErrQuota}, {6, 1, nil}, {5, 0, ErrQuota}} {
		_, err := s.Put(t.Context(), bytes.NewReader(make([]byte, c.size)), Options{})
		if !errors.Is(err, c.want) || len(old) != c.left {
			t.Fatalf("%d bytes: %v, with %d old files left", c.size, err, len(old))
		}
	}
}

func TestTheBodyOfACancelledRequestIsNotWaitedFor(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	r := httptest.NewRequestWithContext(ctx, http.MethodPut, "/", strings.NewReader("a"))
	if n, err := Body(httptest.NewRecorder(), r).Read(make([]byte, 1)); n != 0 || !errors.Is(err, context.Canceled) {
		t.Errorf("read %d bytes, %v", n, err)
	}
}
