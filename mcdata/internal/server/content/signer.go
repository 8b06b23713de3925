package content

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"strconv"
	"time"
)

// Signer makes the expiring URLs by which the BM-SC reads a file. Its key lasts
// as long as the process, as do the broadcasts that the URLs serve.
type Signer struct{ key []byte }

// NewSigner returns a Signer with a fresh key.
func NewSigner() Signer { return Signer{[]byte(rand.Text())} }

func (s Signer) signature(resource, expires string) string {
	mac := hmac.New(sha256.New, s.key)
	mac.Write([]byte(expires + " " + resource))
	return hex.EncodeToString(mac.Sum(nil))
}

// Query returns the query string that opens a resource until expires.
func (s Signer) Query(resource string, expires time.Time) string {
	until := strconv.FormatInt(expires.Unix(), 10)
	return url.Values{"expires": {until}, "signature": {s.signature(resource, until)}}.Encode()
}

// Opens reports whether query came from Query for this resource and is still good.
func (s Signer) Opens(resource string, query url.Values, now time.Time) bool {
	until, err := strconv.ParseInt(query.Get("expires"), 10, 64)
	return err == nil && now.Unix() < until &&
		hmac.Equal([]byte(query.Get("signature")), []byte(s.signature(resource, query.Get("expires"))))
}
