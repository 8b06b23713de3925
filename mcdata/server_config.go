package mcdata

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	api "example.com/flutecast/mcdata/internal/core"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/mbms"
	"example.com/flutecast/xmb"
)

type (
	// User is a user profile: ID, Token, the rights in Deny, MaxReceiveSize,
	// whether the user is a Supervisor of its groups, and whether its emergency
	// requests to a group raise an EmergencyAlert.
	User = directory.User
	// Right is "send-files", "receive-files", "send-messages",
	// "receive-messages" or "emergency".
	Right = directory.Right
	// Group is a group configuration: ID, Members, the Senders among them (empty
	// means all), MaxFileSize, MaxMandatorySize, whether its MBMS session is
	// PreEstablished, and that session's Areas.
	Group = directory.Group
	// Alias is a functional alias: its ID, and the Users that may activate it.
	Alias = directory.Alias
	// Partner is another MCData system: its Domain and URL, the SendToken that we
	// present to it and the AcceptToken that it presents to us.
	Partner = directory.Partner
	// Reserver connects uploads with QoS to a policy system that speaks neither
	// Rx nor N5. Its one method is
	//
	//	Reserve(ctx context.Context, user string, r wire.UploadRequest) (release func(), err error)
	Reserver = api.Reserver
)

// Config configures a Server. Zero values mean the defaults. Sizes are bytes and
// rates are bits a second.
type Config struct {
	Dir     string // holds the database and the storage pool
	BaseURL string // how clients, partners and the BM-SC reach this server
	// CurrentURL, if set, returns what has become of BaseURL. It is for a machine whose
	// address may change, and is called often.
	CurrentURL func() string

	Users    []User
	Groups   []Group
	Aliases  []Alias
	Partners []Partner

	Quota            int64         // of the storage pool; 10 GiB
	MaxFileSize      int64         // where a group sets none; 4 GiB
	MaxMandatorySize int64         // where a group sets none; no limit
	MaxPayloadSize   int           // short data on the signalling plane; 1000
	Expiry           time.Duration // of files and of undelivered requests; 24 hours
	History          time.Duration // how long reports are kept; 30 days
	Aggregation      time.Duration // the longest that a report waits for others; 5 seconds

	UploadRate      int64         // the capacity for uploads; not known
	ReservedRate    int64         // what one upload with QoS gets; half of UploadRate, or else 8 Mbit/s from Policy
	ReservationTime time.Duration // 10 minutes
	DownloadRate    int64         // the capacity for downloads, of which emergencies get the most; no limit
	Policy          Policy        // asked in addition to the server's own shaping
	Reserver        Reserver      // so is this

	BMSC         *xmb.Client // nil means no MBMS
	Flow         string      // "push" (the default), "pull" or "direct"
	Clear        bool        // multicast files unencrypted, as "direct" always does
	MinReceivers int         // that hear multicast, for "auto" to choose MBMS; 2
	MBMSRate     int64       // of a session's payload; the BM-SC's default
	ExpectLoss   float64     // the share of packets that FEC should cover; the BM-SC's default

	MediaListen   string      // the TCP address for MSRP; any free port on loopback
	MediaTLS      *tls.Config // the certificate for MSRP, which clients of an https URL need
	MaxMediaCalls int         // transfers and sessions on the media plane at once; 256

	PartnerClient *http.Client // nil means http.DefaultClient
	Logger        *slog.Logger // nil discards
}

// Validate checks all but Dir and BaseURL, without touching the disk.
func (c *Config) Validate() error {
	_, err := c.directory()
	return err
}

func (c *Config) directory() (*directory.Directory, error) {
	if _, _, err := net.SplitHostPort(cmp.Or(c.MediaListen, ":0")); err != nil {
		return nil, fmt.Errorf("the media plane's address %q is not ADDR:PORT", c.MediaListen)
	}
	switch flow := mbms.Flow(c.Flow); {
	case flow != "" && flow != mbms.Push && flow != mbms.Pull && flow != mbms.Direct:
		return nil, fmt.Errorf("flow %q is not push, pull or direct", c.Flow)
	case min(c.Quota, c.MaxFileSize, c.MaxMandatorySize, int64(c.MaxPayloadSize), c.UploadRate, c.ReservedRate, c.DownloadRate, c.MBMSRate, int64(c.MinReceivers), int64(c.MaxMediaCalls)) < 0,
		min(c.Expiry, c.History, c.Aggregation, c.ReservationTime) < 0:
		return nil, errors.New("sizes, rates, counts and times must not be negative")
	case c.MaxPayloadSize > maxSignallingPayload:
		return nil, fmt.Errorf("the maximum payload size may be up to %d bytes", maxSignallingPayload)
	case c.ReservedRate > c.UploadRate-c.UploadRate/10 && (c.UploadRate > 0 || c.Policy == Policy{}):
		return nil, errors.New("the reserved rate needs an upload rate or a policy system, and may be up to 90% of the upload rate")
	case !(c.ExpectLoss >= 0 && c.ExpectLoss < 1):
		return nil, errors.New("the expected loss must be below 100%")
	}
	if err := c.Policy.check(); err != nil {
		return nil, err
	}
	return directory.New(c.Users, c.Groups, c.Aliases, c.Partners)
}

// maxSignallingPayload keeps an event within what clients read.
const maxSignallingPayload = 1 << 20

func (c *Config) baseURL() (func() string, error) {
	if u, err := url.Parse(c.BaseURL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("the base URL %q is not an http or https URL", c.BaseURL)
	}
	if c.CurrentURL == nil {
		c.CurrentURL = func() string { return c.BaseURL }
	}
	return func() string { return strings.TrimRight(c.CurrentURL(), "/") }, nil
}

func (c *Config) limits() core.Limits {
	return core.Limits{
		MaxFileSize:      cmp.Or(c.MaxFileSize, 4<<30),
		MaxMandatorySize: c.MaxMandatorySize,
		MaxPayloadSize:   cmp.Or(c.MaxPayloadSize, protocol.DefaultPayloadSize),
		MaxRequests:      100_000,
		Expiry:           cmp.Or(c.Expiry, 24*time.Hour),
		History:          cmp.Or(c.History, 30*24*time.Hour),
		Aggregation:      cmp.Or(c.Aggregation, 5*time.Second),
		Reservation:      cmp.Or(c.ReservationTime, 10*time.Minute),
	}
}
