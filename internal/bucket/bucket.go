// Package bucket keeps a server's files in S3-compatible object storage, so that
// another server can take over. A [Bucket] is the storage, and a [Cache] is the
// folder of copies from which the active server sends.
//
// No name is ever used for a second file, so neither a copy nor a late request of
// a server that has lost its place can be about other content.
package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// The folders of a bucket, for [Bucket.Sub].
const (
	BMSC   = "bmsc"
	MCData = "mcdata"
)

const (
	attempts     = 3 // of one request
	dialTimeout  = 3 * time.Second
	defaultStall = 10 * time.Second
)

// Config names a bucket. Only URL is needed: an empty field falls back on the
// environment variables that AWS's own tools read.
type Config struct {
	URL                  string // s3://BUCKET/PREFIX
	Endpoint, Region     string
	AccessKey, SecretKey string
}

// Bucket is one prefix of a bucket. It is safe for concurrent use.
type Bucket struct {
	*service
	prefix string // empty, or ending in a slash
}

// service is what a Bucket shares with its folders.
type service struct {
	s3             *minio.Core
	transport      *http.Transport
	name, endpoint string
	root           string        // the URL's prefix
	stall          time.Duration // how long a request may make no progress

	fault atomic.Pointer[error]
	owner atomic.Pointer[string] // as first read or written

	mu     sync.Mutex // guards the caches too, since they share a disk
	caches []*Cache
}

// Open checks the form of a configuration. It sends no request, and its errors hold no secret.
func Open(c Config) (*Bucket, error) {
	name, prefix, err := parseURL(c.URL)
	if err != nil {
		return nil, err
	}
	custom := cmp.Or(c.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	endpoint, err := parseEndpoint(cmp.Or(custom, "https://s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	keys, err := c.credentials(custom == "")
	if err != nil {
		return nil, err
	}
	s := &service{name: name, root: prefix, endpoint: endpoint.Host, stall: defaultStall}
	s.transport = &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext,
		MaxIdleConnsPerHost: 16, IdleConnTimeout: 15 * time.Second, DisableCompression: true,
	}
	if s.transport.TLSClientConfig, err = trustBundle(os.Getenv("AWS_CA_BUNDLE")); err != nil {
		return nil, err
	}
	s.s3, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds: keys, Secure: endpoint.Scheme == "https", Transport: s.transport, MaxRetries: attempts,
		Region: cmp.Or(c.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	})
	if err != nil {
		return nil, fmt.Errorf("the storage endpoint: %w", err)
	}
	return &Bucket{s, prefix}, nil
}

// parseURL never repeats its input, in which someone may have put a key.
func parseURL(text string) (name, prefix string, err error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	name, prefix, _ = strings.Cut(rest, "/")
	parts := strings.FieldsFunc(prefix, func(r rune) bool { return r == '/' })
	switch {
	case !strings.EqualFold(scheme, "s3") || name == "":
		return "", "", errors.New("the storage URL is not of the form s3://BUCKET/PREFIX; a server's address goes in AWS_ENDPOINT_URL")
	case strings.ContainsAny(rest, "@?#"):
		return "", "", errors.New("the storage URL takes no keys or options; set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL")
	case strings.Contains(name, ":"):
		return "", "", errors.New("the storage URL names a bucket, not a host and port; a server's address goes in AWS_ENDPOINT_URL")
	case s3utils.CheckValidBucketName(name) != nil:
		return "", "", fmt.Errorf("the storage URL: %w", s3utils.CheckValidBucketName(name))
	case len(prefix) > 512 || strings.ContainsFunc(prefix, func(r rune) bool { return r < ' ' || r == '\\' || r == '\uFFFD' }) ||
		slices.Contains(parts, ".") || slices.Contains(parts, ".."):
		return "", "", errors.New(`the storage URL's prefix must be at most 512 bytes of UTF-8, with no control character, backslash, "." or ".."`)
	case len(parts) == 0:
		return name, "", nil
	}
	return name, strings.Join(parts, "/") + "/", nil
}

func parseEndpoint(text string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("the storage endpoint (AWS_ENDPOINT_URL) is not of the form https://HOST or http://HOST:PORT, with no key or path")
	}
	return u, nil
}

// String returns the bucket's URL, in one spelling for all that mean the same.
func (b *Bucket) String() string {
	return strings.TrimSuffix("s3://"+b.name+"/"+b.prefix, "/")
}

// Sub returns a folder of the bucket.
func (b *Bucket) Sub(folder string) *Bucket { return &Bucket{b.service, b.prefix + folder + "/"} }

// Close hangs up the connections that are idle. The bucket can still be used.
func (b *Bucket) Close() { b.transport.CloseIdleConnections() }

type contextKey struct{}

// With has the BM-SC or MCData server that is opened with the result keep its files in b.
// The bucket travels in the context, so that it is no part of those packages' API.
func With(ctx context.Context, b *Bucket) context.Context {
	return context.WithValue(ctx, contextKey{}, b)
}

// From returns the bucket that With was given, or nil.
func From(ctx context.Context) *Bucket {
	b, _ := ctx.Value(contextKey{}).(*Bucket)
	return b
}
