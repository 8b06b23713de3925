package bucket

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"example.com/flutecast/internal/refill"
	"example.com/flutecast/internal/testenv"
)

// term never closes its channel, like that of a paused server which has not looked at the clock yet.
type term struct{ lost atomic.Bool }

func (t *term) Held() error {
	if t.lost.Load() {
		return errors.New("deposed")
	}
	return nil
}

func (*term) Done() <-chan struct{} { return nil }

func openCache(t *testing.T, b *Bucket, dir string, files ...File) *Cache {
	c := must(b.OpenCache(CacheConfig{
		Dir: dir, Files: files, NewHash: sha256.New, Term: &term{}, Logger: slog.New(slog.DiscardHandler),
		Named: func(context.Context) (map[string]bool, error) { return nil, nil },
	}))
	t.Cleanup(c.Close)
	return c
}

func store(t *testing.T, c *Cache, data []byte) File {
	sum := sha256.Sum256(data)
	f := File{rand.Text(), int64(len(data)), sum[:]}
	ok(t, os.WriteFile(c.path(f.Name), data, 0o600))
	ok(t, must(c.Begin(t.Context(), f.Name, c.path(f.Name), 0)).Finish(f.Size, f.Digest))
	return f
}

func expect(t *testing.T, c *Cache, f File, data []byte) {
	t.Helper()
	file, err := c.Open(t.Context(), f.Name, false)
	ok(t, err)
	defer file.Close()
	if !bytes.Equal(must(io.ReadAll(file)), data) {
		t.Errorf("%s has other content", f.Name)
	}
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

func testRefill(t *testing.T, s3 *testenv.S3Server, b *Bucket) {
	dir, data := t.TempDir(), random(5000)
	c := openCache(t, b, dir)
	kept, wiped, rotten, short, stale := store(t, c, data), store(t, c, data), store(t, c, data), store(t, c, data), store(t, c, data)
	c.Close()
	ok(t, errors.Join(os.Remove(c.path(wiped.Name)), os.WriteFile(c.path(rotten.Name), make([]byte, 5000), 0o600), os.Truncate(c.path(short.Name), 10)))

	s3.Intercept(testenv.Away)
	c = openCache(t, b, dir, kept, wiped, rotten, short)
	if _, err := os.Stat(c.path(stale.Name)); err == nil {
		t.Error("a copy with no record stays")
	}
	expect(t, c, kept, data)
	if err := c.Fetch(t.Context(), wiped.Name, false); err != ErrUnavailable { //nolint:errorlint // it must say no more than that
		t.Errorf("with the bucket away: %v", err)
	}
	s3.Intercept(nil)
	for _, f := range []File{wiped, rotten, short} {
		expect(t, c, f, data)
	}

	ok(t, os.RemoveAll(dir))
	expect(t, c, wiped, data)
	missed := make(chan struct{})
	c.Keep(kept.Name, func() { close(missed) })
	if refill.Request(filepath.Join(dir, kept.Name)) == nil || refill.Request(filepath.Join(dir, stale.Name)) != nil {
		t.Error("a sender is told wrongly what will be back")
	}
	<-missed
	until(t, "the copy is back", func() bool { return c.Has(kept.Name) })
	if keys := s3.Keys(t, ""); len(keys) != 5 {
		t.Errorf("the bucket holds %q", keys)
	}
}

func testLost(t *testing.T, _ *testenv.S3Server, b *Bucket) {
	ok(t, b.SetOwner(t.Context(), "one"))
	c := openCache(t, b, t.TempDir())
	gone, altered := store(t, c, []byte("right")), store(t, c, []byte("right"))
	ok(t, errors.Join(b.delete(t.Context(), gone.Name), b.putText(t.Context(), b.prefix+altered.Name, "wrong"), b.delete(t.Context(), ownerName)))
	c = openCache(t, b, t.TempDir(), gone, altered)
	if err := c.Fetch(t.Context(), gone.Name, false); !errors.Is(err, ErrUnavailable) {
		t.Errorf("from a bucket that has lost everything: %v", err)
	}
	ok(t, b.SetOwner(t.Context(), "one"))
	for _, f := range []File{gone, altered} {
		if err := c.Fetch(t.Context(), f.Name, false); !errors.Is(err, ErrLost) || refill.Request(c.path(f.Name)) != nil {
			t.Errorf("got %v", err)
		}
	}
	if left := must(os.ReadDir(c.Dir)); len(left) > 0 {
		t.Errorf("the folder holds %v", left)
	}
}

func testEviction(t *testing.T, _ *testenv.S3Server, b *Bucket) {
	c, other, data := openCache(t, b.Sub(BMSC), t.TempDir()), openCache(t, b.Sub(MCData), t.TempDir()), random(100)
	kept, used, oldest, newest := store(t, c, data), store(t, c, data), store(t, other, data), store(t, c, data)
	c.Keep(kept.Name, func() {})
	expect(t, c, used, data)
	if c.Evict(t.Context(), 301) || !c.Evict(t.Context(), 101) {
		t.Fatal("300 bytes can be spared")
	}
	if !c.Has(kept.Name) || !c.Has(used.Name) || other.Has(oldest.Name) || c.Has(newest.Name) || len(must(os.ReadDir(c.Dir))) != 2 {
		t.Error("other copies went than the two that were used longest ago")
	}
	expect(t, other, oldest, data)
}

func testLanes(t *testing.T, _ *testenv.S3Server, b *Bucket) {
	c := openCache(t, b, t.TempDir())
	small, large := store(t, c, random(10)), store(t, c, random(SmallFile+1))
	c = openCache(t, b, t.TempDir(), small, large)
	for range laneWidth {
		c.lanes.large <- struct{}{}
	}
	var waiting sync.WaitGroup
	defer waiting.Wait()
	waiting.Go(func() { _ = c.Fetch(t.Context(), large.Name, false) })
	if ok(t, c.Fetch(t.Context(), small.Name, false)); c.Has(large.Name) {
		t.Error("a large file passed the bound")
	}
	ok(t, c.Fetch(t.Context(), large.Name, true))
}

func uploads(t *testing.T, b *Bucket) (keys []string) {
	for _, u := range must(b.s3.ListMultipartUploads(t.Context(), b.name, b.prefix, "", "", "", 1000)).Uploads {
		keys = append(keys, u.Key[len(b.prefix):])
	}
	return keys
}

func testCollection(t *testing.T, s3 *testenv.S3Server, b *Bucket) {
	ctx, data := t.Context(), random(10)
	c := openCache(t, b, t.TempDir())
	recorded, orphan := store(t, c, data), store(t, c, data)
	c.Close()
	foreign := []string{"notes.txt", "other/" + rand.Text()}
	for _, name := range foreign {
		ok(t, b.putText(ctx, b.prefix+name, "not ours"))
	}
	must(b.s3.NewMultipartUpload(ctx, b.name, b.prefix+rand.Text(), minio.PutObjectOptions{}))

	c = openCache(t, b, t.TempDir())
	c.Named = func(context.Context) (map[string]bool, error) { return map[string]bool{recorded.Name: true}, nil }
	uncommitted, arriving := store(t, c, data), rand.Text()
	in := must(c.Begin(ctx, arriving, written(t, random(2000)), 0))
	in.upload.partSize = 1000
	ok(t, in.Grown(2000))

	ok(t, c.Collect(ctx, time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)))
	if ok(t, c.clear()); len(s3.Keys(t, "")) != 5 || len(uploads(t, b)) != 2 {
		t.Fatal("something went that is not old enough")
	}
	ok(t, c.Collect(ctx, time.Now().Add(time.Hour)))
	until(t, "the orphans have gone", func() bool {
		return !slices.Contains(s3.Keys(t, ""), orphan.Name) && slices.Equal(uploads(t, b), []string{arriving})
	})
	in.Abort()
	until(t, "the parts have gone", func() bool { return len(uploads(t, b)) == 0 })
	if got, want := s3.Keys(t, ""), slices.Sorted(slices.Values(append(foreign, recorded.Name, uncommitted.Name))); !slices.Equal(got, want) {
		t.Errorf("the bucket holds %q, want %q", got, want)
	}
}

func testDeposed(t *testing.T, s3 *testenv.S3Server, b *Bucket) {
	c := openCache(t, b, t.TempDir())
	first, second, orphan := store(t, c, random(1)), store(t, c, random(1)), store(t, c, random(1))
	refused := make(chan struct{}, 100)
	s3.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusForbidden)
		refused <- struct{}{}
	})
	c.Delete(first.Name)
	<-refused
	s3.Intercept(nil)
	until(t, "a deletion is tried again", func() bool { return len(s3.Keys(t, first.Name)) == 0 })

	c.Term.(*term).lost.Store(true)
	c.Delete(second.Name)
	c.Forget(orphan.Name)
	if c.Collect(t.Context(), time.Now().Add(time.Hour)) == nil || c.destroy(t.Context(), rubbish{name: second.Name}) == nil || len(s3.Keys(t, second.Name)) != 1 {
		t.Error("a server that has lost its place deletes")
	}
}

func testFailedPart(t *testing.T, s3 *testenv.S3Server, b *Bucket) {
	c := openCache(t, b, t.TempDir())
	s3.Intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.URL.Query().Get("partNumber") == "2" {
			w.WriteHeader(http.StatusForbidden)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	name := rand.Text()
	in := must(c.Begin(t.Context(), name, written(t, random(3000)), 0))
	in.upload.partSize = 1000
	if err := in.Finish(3000, nil); !errors.Is(err, ErrUnavailable) || c.Has(name) || len(uploads(t, b)) != 1 {
		t.Fatalf("got %v", err)
	}
	in.Abort()
	until(t, "the parts have gone, and the fault is over", func() bool { return len(uploads(t, b)) == 0 && !c.away.Load() })
	if keys := s3.Keys(t, name); len(keys) > 0 {
		t.Errorf("the bucket holds %q", keys)
	}
}
