package config

import (
	"net/netip"
	"regexp"
	"strings"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/internal/tunnel"
	"example.com/flutecast/internal/units"
)

// BMSC is the bmsc section. bmsc.Config describes its fields.
type BMSC struct {
	GroupPool         netip.Prefix `yaml:"group-pool"`
	Port              int          `yaml:"port"`
	AnnouncementGroup group        `yaml:"announcement-group"`
	PLMN              string       `yaml:"plmn"`
	Tunnel            Endpoint     `yaml:"tunnel"`
	SessionTunnels    []network    `yaml:"session-tunnels"`
	TTL               int          `yaml:"ttl"`
	DSCP              int          `yaml:"dscp"`
	MTU               int          `yaml:"mtu"`
	NoOffload         bool         `yaml:"no-offload"`

	LinkRate      *units.Rate    `yaml:"link-rate"`
	SessionRate   *units.Rate    `yaml:"session-rate"`
	ExpectLoss    *units.Share   `yaml:"expect-loss"`
	RepairBackoff units.Duration `yaml:"repair-backoff"`
	SigningKey    Secret         `yaml:"signing-key"`

	SpoolQuota  units.Size     `yaml:"spool-quota"`
	MaxFileSize units.Size     `yaml:"max-file-size"`
	Retention   units.Duration `yaml:"retention"`
	MaxSessions int            `yaml:"max-sessions"`
	MaxHistory  int            `yaml:"max-history"`

	MB2 *MB2 `yaml:"mb2"`
}

type group netip.AddrPort

func (g *group) UnmarshalText(text []byte) error {
	parsed, err := mcast.ParseGroup(string(text))
	*g = group(parsed)
	return err
}

// Endpoint is the far end of a tunnel.
type Endpoint netip.AddrPort

// UnmarshalText reads ADDR:PORT.
func (e *Endpoint) UnmarshalText(text []byte) error {
	parsed, err := tunnel.ParseEndpoint(string(text))
	*e = Endpoint(parsed)
	return err
}

// Config returns what this section sets of a BM-SC's configuration.
func (b BMSC) Config() bmsc.Config {
	return bmsc.Config{
		GroupPool: b.GroupPool, Port: uint16(b.Port), AnnouncementGroup: netip.AddrPort(b.AnnouncementGroup), PLMN: b.PLMN,
		Tunnel: netip.AddrPort(b.Tunnel), SessionTunnels: prefixes(b.SessionTunnels),
		TTL: b.TTL, DSCP: b.DSCP, MTU: b.MTU, NoOffload: b.NoOffload,
		LinkRate: limit(b.LinkRate), SessionRate: limit(b.SessionRate), ExpectLoss: b.expectLoss(),
		RepairBackoff: time.Duration(b.RepairBackoff), SigningKey: string(b.SigningKey), MB2: b.MB2.config(),
		SpoolQuota: int64(b.SpoolQuota), MaxFileSize: int64(b.MaxFileSize), Retention: time.Duration(b.Retention), MaxSessions: b.MaxSessions,
		MaxHistory: b.MaxHistory,
	}
}

func (b BMSC) expectLoss() float64 {
	if b.ExpectLoss == nil {
		return 0.05
	}
	return float64(*b.ExpectLoss)
}

// limit keeps "max", which parses as 0, apart from a rate that was not given.
func limit(rate *units.Rate) int64 {
	switch {
	case rate == nil:
		return 0
	case *rate == 0:
		return -1
	}
	return int64(*rate)
}

var plmn = regexp.MustCompile(`^(\d{3}-\d{2,3})?$`)

func (b BMSC) validate(d *decoder) {
	for _, rule := range []struct {
		key  string
		ok   bool
		want string
	}{
		{"group-pool", !b.GroupPool.IsValid() || b.GroupPool.Masked().Addr().IsMulticast(), "a multicast range, as in 239.193.0.0/16"},
		{"port", b.Port <= 65535, "a port up to 65535"},
		{"plmn", plmn.MatchString(b.PLMN), "an MCC and MNC, as in 001-01"},
		{"ttl", b.TTL <= 255, "a number up to 255"},
		{"dscp", b.DSCP <= 63, "a number up to 63"},
		{"mtu", b.MTU == 0 || b.MTU >= 576 && b.MTU <= 65535, "a number from 576 to 65535"},
		{"expect-loss", b.expectLoss() <= 0.9, "a share up to 90%"},
	} {
		if !rule.ok {
			d.problem("bmsc."+rule.key, "expected %s", rule.want)
		}
	}
	b.MB2.validate(d)
	if key := string(b.SigningKey); key != "" && !strings.Contains(key, "-----BEGIN") {
		d.problem("bmsc.signing-key", "not a PEM key; to read one from a file, write {file: PATH}")
	} else if key != "" {
		_, err := trust.LoadSigner(key)
		d.check("bmsc.signing-key", err)
	}
}
