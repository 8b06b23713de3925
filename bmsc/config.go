package bmsc

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/netguard"
)

// Config describes a [Server]. Dir and one of the two URLs are required. A field that is
// left zero has the value in brackets, or the meaning that its comment gives.
//
// "flutecast serve" differs in three ways: it expects 5% loss, it checks credentials if it
// has any, and on a loopback address it may also pull from loopback addresses.
type Config struct {
	// Dir holds the database and the spool. One server at a time may use it.
	Dir string

	// BaseURL is the address under which the Server is mounted. If it is empty,
	// replies use the address that the request came to, and what goes on air
	// uses FallbackURL.
	BaseURL, FallbackURL string
	// CurrentURL, if set, is asked every second for what has become of FallbackURL.
	// It is for a machine whose address may change, and is not used with a BaseURL.
	CurrentURL func() string

	// Authenticate names the content provider behind a request, or refuses it. A
	// provider sees only its own services, except "*", the operator, who sees all.
	// Nil takes everyone for the operator.
	Authenticate func(*http.Request) (provider string, err error)

	// HTTPClient pulls files and calls webhooks. Nil is one that refuses loopback
	// and link-local addresses.
	HTTPClient *http.Client
	// CheckURL refuses the URLs of files and webhooks early. Nil refuses what the
	// default HTTPClient would, or nothing if there is another client.
	CheckURL func(*url.URL) error

	// Interface is where multicast leaves. Empty means loopback, with TTL 0.
	Interface string
	// Tunnel, if set, takes all of the server's multicast, each IP packet inside a UDP
	// datagram. Without an Interface, the routing table chooses one.
	Tunnel netip.AddrPort
	// SessionTunnels are the hosts at which a session may have a tunnel of its own, by
	// x-delivery.tunnel. With none, no provider can aim the server's packets at a host.
	SessionTunnels []netip.Prefix
	// TTL (1) and DSCP (0) go into each packet's IP header, and MTU (1500, or the
	// interface's if that is less) bounds its size.
	TTL, DSCP, MTU int
	// NoOffload turns off segmentation offload.
	NoOffload bool

	// GroupPool (239.193.0.0/16) is where each session gets its group from.
	GroupPool netip.Prefix
	// Port (4001) is that of the pool's groups.
	Port uint16
	// AnnouncementGroup (239.192.70.68:4001) carries the SACH, as TSI 0.
	AnnouncementGroup netip.AddrPort
	// PLMN is the network in each TMGI, as "MCC-MNC" ("001-01").
	PLMN string

	// LinkRate (1 Gbit/s) is shared by all sessions. SessionRate (100 Mbit/s) is for
	// one with no max-ingest-bitrate. Both are bits a second on the wire, and
	// negative for no limit.
	LinkRate, SessionRate int64
	// ExpectLoss is the share of packets that FEC makes up for, unless a session says
	// otherwise. Zero plans for no loss; set 0.05 to send as "flutecast serve" does.
	ExpectLoss float64
	// RepairBackoff (1 s) is the window over which receivers spread repair requests and reports.
	RepairBackoff time.Duration
	// SigningKey, a path or the key's text, signs every file.
	SigningKey string

	// SpoolQuota (16 GiB) bounds the bytes of all files together, and MaxFileSize
	// (the quota) those of one. A negative quota is no limit.
	SpoolQuota, MaxFileSize int64
	// Retention (24 h) is how long a sent file is kept for repair, if there is room.
	Retention time.Duration
	// MaxSessions (4096) bounds the sessions of one provider, and also its services.
	MaxSessions int
	// MaxHistory is about how many notifications are kept for a provider (100,000),
	// and how many reception reports for a session (50,000).
	MaxHistory int

	// MB2, if set, opens the BM-SC to peers that send their own packets.
	MB2 *MB2

	// Logger is nil to discard.
	Logger *slog.Logger
}

func (c Config) withDefaults() (Config, error) {
	c.BaseURL = strings.TrimRight(c.BaseURL, "/")
	c.FallbackURL = cmp.Or(c.BaseURL, strings.TrimRight(c.FallbackURL, "/"))
	c.GroupPool = cmp.Or(c.GroupPool, netip.MustParsePrefix("239.193.0.0/16"))
	c.Port = cmp.Or(c.Port, 4001)
	c.AnnouncementGroup = cmp.Or(c.AnnouncementGroup, netip.MustParseAddrPort("239.192.70.68:4001"))
	c.PLMN = cmp.Or(c.PLMN, "001-01")
	c.LinkRate = max(cmp.Or(c.LinkRate, 1e9), 0)
	c.SessionRate = max(cmp.Or(c.SessionRate, 100e6), 0)
	c.RepairBackoff = cmp.Or(c.RepairBackoff, time.Second)
	c.SpoolQuota = max(cmp.Or(c.SpoolQuota, 16<<30), 0)
	if c.MaxFileSize <= 0 || c.SpoolQuota > 0 && c.MaxFileSize > c.SpoolQuota {
		c.MaxFileSize = c.SpoolQuota
	}
	c.Retention = cmp.Or(c.Retention, 24*time.Hour)
	c.MaxSessions = cmp.Or(c.MaxSessions, 4096)
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Authenticate == nil {
		c.Authenticate = func(*http.Request) (string, error) { return store.Operator, nil }
	}
	if c.HTTPClient == nil {
		guard, err := netguard.New(netguard.Config{})
		if err != nil {
			return c, err
		}
		c.HTTPClient = guard.Client()
		if c.CheckURL == nil {
			c.CheckURL = guard.CheckURL
		}
	}
	return c, c.check()
}

func (c Config) check() error {
	u, err := url.Parse(c.FallbackURL)
	switch {
	case c.Dir == "":
		return errors.New("no data folder is given")
	case err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https":
		return fmt.Errorf("the base URL %q is not an absolute http or https URL", c.FallbackURL)
	case !plmnPattern.MatchString(c.PLMN):
		return fmt.Errorf("the PLMN %q is not an MCC and MNC such as 001-01", c.PLMN)
	case !(c.ExpectLoss >= 0 && c.ExpectLoss <= 0.9):
		return fmt.Errorf("an expected loss of %g%% is not between 0%% and 90%%", 100*c.ExpectLoss)
	case c.RepairBackoff < 0 || c.Retention < 0 || c.MaxSessions < 0 || c.MaxHistory < 0:
		return errors.New("the repair back-off, the retention and the limits on sessions and history may not be negative")
	}
	return nil
}

var plmnPattern = regexp.MustCompile(`^\d{3}-\d{2,3}$`)

// tmgi returns a session's TMGI: a 24-bit service ID, then the PLMN's digits in
// the order of TS 24.008 figure 10.5.154.
func (c Config) tmgi(session int) uint64 {
	mcc, mnc := c.PLMN[:3], (c.PLMN[4:] + "f")[:3]
	plmn, _ := hex.DecodeString(string([]byte{mcc[1], mcc[0], mnc[2], mcc[2], mnc[1], mnc[0]})) // check passed it
	return uint64(session&0xffffff)<<24 | uint64(plmn[0])<<16 | uint64(plmn[1])<<8 | uint64(plmn[2])
}

// checkTunnel refuses a session's own tunnel to a host that the operator has not listed.
func (c Config) checkTunnel(own netip.AddrPort) error {
	if own.IsValid() && !slices.ContainsFunc(c.SessionTunnels, func(p netip.Prefix) bool { return p.Contains(own.Addr().WithZone("")) }) {
		return fmt.Errorf("x-delivery.tunnel: the operator has not listed %v in bmsc.session-tunnels", own.Addr())
	}
	return nil
}

// grace is the time that receivers need to ask for repair of a file just sent.
func (c Config) grace() time.Duration { return 3 * c.RepairBackoff }

// linger is how long a stopped session still serves repair.
func (c Config) linger() time.Duration { return max(min(c.Retention, 10*time.Minute), c.grace()) }
