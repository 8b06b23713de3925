// Package repairwire holds what Flutecast's repair server and its client agree
// on beyond TS 26.346: paths, headers, limits and timers. See docs/repair.md.
package repairwire

import (
	"crypto/hmac"
	"encoding/base64"
	"net/url"
	"strings"
	"time"

	"example.com/flutecast/internal/trust"
)

// Paths under a server's base URL.
const (
	RepairPath  = "/repair"
	FilesPath   = "/files/"
	ReportPath  = "/report"
	CatalogPath = "/fdt"
	NeedsPath   = "/needs"
)

// HaveParameter tells the catalog which TOIs it may leave out: a span.Set, in URL-safe base64.
const HaveParameter = "have"

// HTTP headers.
const (
	VersionHeader = "Flutecast-Version" // asked of /repair, and told by /files
	MACHeader     = "Flutecast-Mac"
	CursorHeader  = "Flutecast-Cursor"
	EpochHeader   = "Flutecast-Epoch" // on a report: the cursors' part before the dot, in the run that it is for
	MoreHeader    = "Flutecast-More"
	RoundHeader   = "Flutecast-Round"
)

// MAC authenticates the body of a POST to one of the paths.
func MAC(key *trust.GroupKey, path string, body []byte) string {
	return base64.StdEncoding.EncodeToString(key.MAC(path, body))
}

const (
	feedbackPurpose = "feedback"
	sealBytes       = 16
)

// Seal appends the MAC of a datagram of feedback to it.
func Seal(key *trust.GroupKey, datagram []byte) []byte {
	return append(datagram, key.MAC(feedbackPurpose, datagram)[:sealBytes]...)
}

// Sealed reports whether seal is what Seal appends.
func Sealed(key *trust.GroupKey, datagram, seal []byte) bool {
	return hmac.Equal(key.MAC(feedbackPurpose, datagram)[:sealBytes], seal)
}

// Quote adds the quotes of an entity tag, which FDTs write with and without.
func Quote(tag string) string {
	if strings.HasSuffix(tag, `"`) {
		return tag
	}
	return `"` + tag + `"`
}

// Under returns the URL of a relative path, with forward slashes, below base.
func Under(base, path string) string {
	return strings.TrimSuffix(base, "/") + (&url.URL{Path: "/" + path}).EscapedPath()
}

// Limits of the needs exchange.
const (
	MaxNeedsBody = 1 << 20
	MaxHold      = 50 * time.Second // before the server answers, under the minute that proxies allow
)

// When a receiver looks at the catalog, and asks for multicast repair.
const (
	// QuietAfter is the silence that ends a transmission, where nothing better tells.
	QuietAfter = 2 * time.Second
	// The silence after which to read the catalog grows between these while it has no news.
	LeastPatience = 100 * time.Millisecond
	MostPatience  = 2 * time.Second

	MaxAsks    = 2   // for one file
	AskAgainAt = 256 // symbols still missing
	MaxAskLoss = 0.5
)
