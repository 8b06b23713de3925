package testenv

import (
	"crypto/rand"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"example.com/flutecast/internal/moto"
)

// S3Server is an S3 server on loopback, with one empty bucket.
type S3Server struct {
	URL      string // s3://BUCKET/PREFIX
	Endpoint string // of a proxy in front of it

	server    *moto.Server
	prefix    string
	intercept atomic.Pointer[Interceptor]
}

// An Interceptor answers in the place of an S3Server, or passes a request on to it.
type Interceptor func(w http.ResponseWriter, r *http.Request, server http.Handler)

// S3 starts moto, or calls Missing. That takes seconds, so subtests should share one.
func S3(t testing.TB) *S3Server {
	t.Helper()
	server, err := moto.Start(t.Context(), Tool(t, moto.Program), "127.0.0.1", t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Stop)
	return (&S3Server{server: server}).Another(t)
}

// Another returns a new prefix on the same server, behind a proxy of its own.
func (s *S3Server) Another(t testing.TB) *S3Server {
	server, prefix := s.server, strings.ToLower(rand.Text()[:8])
	s = &S3Server{URL: "s3://" + moto.Bucket + "/" + prefix, server: server, prefix: prefix + "/"}
	behind, transport := &url.URL{Scheme: "http", Host: server.Address}, &http.Transport{DisableKeepAlives: true}
	forward := &httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { r.SetURL(behind) },
		Transport:    transport,
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if intercept := s.intercept.Load(); intercept != nil && *intercept != nil {
			(*intercept)(w, r, forward)
		} else {
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(proxy.Close)
	s.Endpoint = proxy.URL
	return s
}

// Env returns the variables that lead a client to this server, and to no other.
func (s *S3Server) Env() []string { return moto.Env(s.Endpoint) }

// Setenv puts Env into this process's environment for the rest of the test.
func (s *S3Server) Setenv(t testing.TB) {
	for _, variable := range s.Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

// Intercept gives all requests to i from now on, or to the server again if i is nil.
func (s *S3Server) Intercept(i Interceptor) { s.intercept.Store(&i) }

// Away is the Interceptor of a server that hangs up on everyone.
func Away(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// Keys lists the objects under URL whose names begin with prefix. They are relative to URL.
func (s *S3Server) Keys(t testing.TB, prefix string) []string {
	t.Helper()
	keys, err := s.server.Keys(s.prefix + prefix)
	if err != nil {
		t.Fatal(err)
	}
	for i := range keys {
		keys[i] = strings.TrimPrefix(keys[i], s.prefix)
	}
	return keys
}
