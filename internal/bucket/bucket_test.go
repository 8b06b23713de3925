package bucket

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/internal/moto"
	"example.com/flutecast/internal/testenv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func random(size int) []byte {
	data := make([]byte, size)
	rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(data)
	return data
}

func written(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	ok(t, os.WriteFile(path, data, 0o600))
	return path
}

func openAt(t *testing.T, endpoint, url string) *Bucket {
	b := must(Open(Config{URL: url, Endpoint: endpoint, Region: "us-east-1", AccessKey: moto.AccessKey, SecretKey: moto.SecretKey}))
	t.Cleanup(b.Close)
	return b
}

// TestOnS3 shares one server, where each test has a prefix of its own.
func TestOnS3(t *testing.T) {
	s3 := testenv.S3(t)
	for name, test := range map[string]func(*testing.T, *testenv.S3Server, *Bucket){
		"PutAndVerify": testPutAndVerify, "CheckAndOwner": testCheckAndOwner, "BrokenDownload": testBrokenDownload,
		"Refill": testRefill, "FailedPart": testFailedPart, "Lost": testLost, "Eviction": testEviction, "Lanes": testLanes, "Collection": testCollection, "Deposed": testDeposed,
	} {
		t.Run(name, func(t *testing.T) {
			s3 := s3.Another(t)
			test(t, s3, openAt(t, s3.Endpoint, s3.URL))
		})
	}
}

func testPutAndVerify(t *testing.T, _ *testenv.S3Server, b *Bucket) {
	for _, size := range []int{0, 1, leastPart + 1} {
		name, data := fmt.Sprint(size), random(size)
		ok(t, b.Put(t.Context(), name, written(t, data)))
		ok(t, b.Verify(t.Context(), name, written(t, data)))
		others := [][]byte{append(bytes.Clone(data), 0)}
		if size > 0 {
			data[size-1]++
			others = append(others, data, data[1:])
		}
		for _, other := range others {
			if err := b.Verify(t.Context(), name, written(t, other)); !errors.Is(err, ErrLost) {
				t.Errorf("an object of %d bytes against another file of %d: %v", size, len(other), err)
			}
		}
	}
	if err := b.Verify(t.Context(), "absent", written(t, nil)); !errors.Is(err, ErrLost) {
		t.Errorf("an absent object: %v", err)
	}
}

func testCheckAndOwner(t *testing.T, s3 *testenv.S3Server, b *Bucket) {
	for _, slash := range []bool{true, false} { // a server that signs it otherwise, and a key for the prefix alone
		s3.Intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if r.URL.Query().Has("list-type") && strings.Contains(r.URL.RawQuery, "%2F") == slash {
				w.WriteHeader(http.StatusForbidden)
			} else {
				server.ServeHTTP(w, r)
			}
		})
		ok(t, b.Check(t.Context()))
	}
	if id := must(b.Owner(t.Context())); id != "" {
		t.Errorf("a new bucket has the owner %q", id)
	}
	ok(t, b.SetOwner(t.Context(), "one"))
	if id := must(b.Sub(BMSC).Owner(t.Context())); id != "one" {
		t.Errorf("the owner is %q", id)
	}
	if keys := s3.Keys(t, ""); !slices.Equal(keys, []string{"owner"}) {
		t.Errorf("the bucket holds %q", keys)
	}
	err := openAt(t, s3.Endpoint, "s3://another/site").Check(t.Context())
	if err == nil || !strings.Contains(err.Error(), "has no bucket another") || errors.Is(err, ErrUnavailable) {
		t.Errorf("a wrong bucket: %v", err)
	}
}

// cutter breaks an answer off after so many bytes.
type cutter struct {
	http.ResponseWriter
	left int
}

func (c *cutter) Write(p []byte) (int, error) {
	if c.left -= len(p); c.left < 0 {
		panic(http.ErrAbortHandler)
	}
	return c.ResponseWriter.Write(p)
}

func testBrokenDownload(t *testing.T, s3 *testenv.S3Server, b *Bucket) {
	path := written(t, random(1<<20))
	ok(t, b.Put(t.Context(), "file", path))
	var requests atomic.Int32
	s3.Intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		requests.Add(1)
		server.ServeHTTP(&cutter{w, 300 << 10}, r)
	})
	if ok(t, b.Verify(t.Context(), "file", path)); requests.Load() < 4 {
		t.Errorf("only %d requests, so none broke off", requests.Load())
	}
}

func TestRefusalsAreNamed(t *testing.T) {
	for _, c := range []struct {
		status     int
		code, want string
	}{
		{403, "InvalidAccessKeyId", "does not know the access key"},
		{403, "SignatureDoesNotMatch", "refuses the secret key"},
		{403, "AccessDenied", "does not let this key list bucket files"},
		{400, "AuthorizationHeaderMalformed", "another region"},
		{403, "RequestTimeTooSkewed", "clock"},
		{418, "Teapot", `answers 418 "Teapot"`},
		{501, "NotImplemented", "unavailable"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.status)
			fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", c.code, moto.SecretKey)
		}))
		b := openAt(t, server.URL, "s3://files")
		err := b.Check(t.Context())
		if text := fmt.Sprint(err); !strings.Contains(text, c.want) || strings.Contains(text, moto.SecretKey) || errors.Is(err, ErrUnavailable) != (c.status > 500) || b.Err() == nil {
			t.Errorf("%s: %v", c.code, err)
		}
		server.Close()
	}
}

func TestSilenceIsCutOff(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}))
	defer server.Close()
	b := openAt(t, server.URL, "s3://files")
	b.stall = 50 * time.Millisecond
	path := written(t, []byte("x"))
	for _, err := range []error{b.Check(t.Context()), b.Put(t.Context(), "x", path), b.Verify(t.Context(), "x", path)} {
		if !errors.Is(err, ErrUnavailable) || !errors.Is(err, errStalled) {
			t.Errorf("got %v", err)
		}
	}
}

func TestConfiguration(t *testing.T) {
	for _, variable := range moto.Env("http://127.0.0.1:9") {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	for url, want := range map[string]string{"s3://files": "s3://files", "s3://files/": "s3://files", " S3://files//a/b/\r\n": "s3://files/a/b"} {
		if b := must(Open(Config{URL: url})); b.String() != want || b.endpoint != "127.0.0.1:9" {
			t.Errorf("%q is %v at %s", url, b, b.endpoint)
		}
	}
	for config, want := range map[Config]string{
		{URL: "https://hunter2@host/files"}:                     "s3://BUCKET/PREFIX",
		{URL: "s3://key:hunter2/x@files/a"}:                     "takes no keys",
		{URL: "s3://files?secret=hunter2"}:                      "takes no keys",
		{URL: "s3://host:9000/files"}:                           "not a host",
		{URL: "s3://x"}:                                         "shorter than 3",
		{URL: "s3://files/a/../b"}:                              "prefix",
		{URL: "s3://files", Endpoint: "host:9000"}:              "AWS_ENDPOINT_URL",
		{URL: "s3://files", Endpoint: "http://a:hunter2@host/"}: "AWS_ENDPOINT_URL",
		{URL: "s3://files", SecretKey: "hunter2"}:               "only one",
	} {
		if _, err := Open(config); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v: %v", config, err)
		}
	}

	for _, name := range []string{"ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "PROFILE", "WEB_IDENTITY_TOKEN_FILE", "CONTAINER_CREDENTIALS_RELATIVE_URI", "CONTAINER_CREDENTIALS_FULL_URI"} {
		t.Setenv("AWS_"+name, "")
	}
	t.Setenv("AWS_CONFIG_FILE", written(t, nil))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", written(t, nil))
	if _, err := Open(Config{URL: "s3://files"}); err == nil || !strings.Contains(err.Error(), "has no key") {
		t.Errorf("without a key: %v", err)
	}
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", written(t, []byte("[default]\r\naws_access_key_id = a\r\naws_secret_access_key = b\r\n")))
	if keys := must(must(Open(Config{URL: "s3://files"})).s3.GetCreds()); keys.AccessKeyID != "a" || keys.SecretAccessKey != "b" {
		t.Errorf("the shared file gave %v", keys)
	}
}

func FuzzParseURL(f *testing.F) {
	f.Add("s3://files/a//b/")
	f.Add("s3://a:b@files")
	f.Fuzz(func(t *testing.T, text string) {
		name, prefix, err := parseURL(text)
		if err != nil {
			return
		}
		if again, same, err := parseURL("s3://" + name + "/" + prefix); len(prefix) <= 512 && (again != name || same != prefix) {
			t.Errorf("%q gives %q and %q, and those give %q and %q: %v", text, name, prefix, again, same, err)
		}
	})
}
