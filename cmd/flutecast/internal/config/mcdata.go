package config

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
)

// MCData is the mcdata section. mcdata.Config describes its fields.
type MCData struct {
	Users    []User    `yaml:"users"`
	Groups   []Group   `yaml:"groups"`
	Aliases  []Alias   `yaml:"aliases"`
	Partners []Partner `yaml:"partners"`

	Quota            units.Size     `yaml:"quota"`
	MaxFileSize      units.Size     `yaml:"max-file-size"`
	MaxMandatorySize units.Size     `yaml:"max-mandatory-size"`
	MaxPayloadSize   units.Size     `yaml:"max-payload-size"`
	Expiry           units.Duration `yaml:"expiry"`
	History          units.Duration `yaml:"history"`
	Aggregation      units.Duration `yaml:"aggregation"`

	UploadRate      units.Rate     `yaml:"upload-rate"`
	ReservedRate    units.Rate     `yaml:"reserved-rate"`
	ReservationTime units.Duration `yaml:"reservation-time"`
	DownloadRate    units.Rate     `yaml:"download-rate"`
	Policy          Policy         `yaml:"policy"`

	MediaListen   string `yaml:"media-listen"`
	MaxMediaCalls int    `yaml:"max-media-calls"`

	Flow         string      `yaml:"flow"`
	Clear        bool        `yaml:"clear"`
	MinReceivers int         `yaml:"min-receivers"`
	MBMSRate     units.Rate  `yaml:"mbms-rate"`
	ExpectLoss   units.Share `yaml:"expect-loss"`
	BMSC         RemoteBMSC  `yaml:"bmsc"`
}

// User is an MCData user's profile.
type User struct {
	ID             string     `yaml:"id"`
	Token          Secret     `yaml:"token"`
	Deny           []string   `yaml:"deny"`
	MaxReceiveSize units.Size `yaml:"max-receive-size"`
	Supervisor     bool       `yaml:"supervisor"`
	EmergencyAlert bool       `yaml:"emergency-alert"`
}

// Group is an MCData group.
type Group struct {
	ID               string     `yaml:"id"`
	Members          []string   `yaml:"members"`
	Senders          []string   `yaml:"senders"`
	MaxFileSize      units.Size `yaml:"max-file-size"`
	MaxMandatorySize units.Size `yaml:"max-mandatory-size"`
	PreEstablished   bool       `yaml:"pre-established"`
	Areas            []string   `yaml:"areas"`
}

// Alias is a functional alias.
type Alias struct {
	ID    string   `yaml:"id"`
	Users []string `yaml:"users"`
}

// Partner is another MCData system.
type Partner struct {
	Domain      string `yaml:"domain"`
	URL         string `yaml:"url"`
	SendToken   Secret `yaml:"send-token"`
	AcceptToken Secret `yaml:"accept-token"`
}

// RemoteBMSC is a BM-SC to use in place of this server's own.
type RemoteBMSC struct {
	URL   string `yaml:"url"`
	Token Secret `yaml:"token"`
	KeyPair
}

// Enabled reports whether the MCData layer runs.
func (m MCData) Enabled() bool { return len(m.Users)+len(m.Partners) > 0 }

// Config returns what this section sets of an MCData server's configuration.
func (m MCData) Config() mcdata.Config {
	c := mcdata.Config{
		Quota: int64(m.Quota), MaxFileSize: int64(m.MaxFileSize), MaxMandatorySize: int64(m.MaxMandatorySize), MaxPayloadSize: int(m.MaxPayloadSize),
		Expiry: time.Duration(m.Expiry), History: time.Duration(m.History), Aggregation: time.Duration(m.Aggregation),
		UploadRate: int64(m.UploadRate), ReservedRate: int64(m.ReservedRate), ReservationTime: time.Duration(m.ReservationTime), DownloadRate: int64(m.DownloadRate),
		MediaListen: m.MediaListen, MaxMediaCalls: m.MaxMediaCalls, Policy: m.Policy.config(),
		Flow: strings.ToLower(m.Flow), Clear: m.Clear, MinReceivers: m.MinReceivers, MBMSRate: int64(m.MBMSRate), ExpectLoss: float64(m.ExpectLoss),
	}
	for _, u := range m.Users {
		user := mcdata.User{ID: u.ID, Token: string(u.Token), MaxReceiveSize: int64(u.MaxReceiveSize), Supervisor: u.Supervisor, EmergencyAlert: u.EmergencyAlert}
		for _, right := range u.Deny {
			user.Deny = append(user.Deny, mcdata.Right(strings.ToLower(right)))
		}
		c.Users = append(c.Users, user)
	}
	for _, g := range m.Groups {
		c.Groups = append(c.Groups, mcdata.Group{
			ID: g.ID, Members: g.Members, Senders: g.Senders, MaxFileSize: int64(g.MaxFileSize), MaxMandatorySize: int64(g.MaxMandatorySize),
			PreEstablished: g.PreEstablished, Areas: g.Areas,
		})
	}
	for _, a := range m.Aliases {
		c.Aliases = append(c.Aliases, mcdata.Alias(a))
	}
	for _, p := range m.Partners {
		c.Partners = append(c.Partners, mcdata.Partner{Domain: p.Domain, URL: p.URL, SendToken: string(p.SendToken), AcceptToken: string(p.AcceptToken)})
	}
	return c
}

// validate leaves the rules to package mcdata, and finds the line of each fault.
func (m MCData) validate(d *decoder) {
	c := m.Config()
	before := len(d.problems)
	if m.Policy.validate(d); len(d.problems) > before {
		return
	}
	for _, part := range []struct {
		key string
		mcdata.Config
	}{
		{"flow", mcdata.Config{Flow: c.Flow}},
		{"max-payload-size", mcdata.Config{MaxPayloadSize: c.MaxPayloadSize}},
		{"reserved-rate", mcdata.Config{ReservedRate: c.ReservedRate, UploadRate: c.UploadRate, Policy: c.Policy}},
		{"media-listen", mcdata.Config{MediaListen: c.MediaListen}},
		{"expect-loss", mcdata.Config{ExpectLoss: c.ExpectLoss}},
	} {
		d.check("mcdata."+part.key, part.Validate())
	}
	if len(d.problems) == 0 {
		if err := c.Validate(); err != nil {
			d.check(m.culprit(err.Error()), err)
		}
	}
	m.BMSC.validate(d)
}

// culprit returns the path of the last entry that a message begins by naming.
func (m MCData) culprit(message string) string {
	path := "mcdata"
	blame := func(list string, i int, kind, id string) bool {
		named := strings.HasPrefix(message, fmt.Sprintf("%s %q:", kind, id))
		if named {
			path = index("mcdata."+list, i)
		}
		return named
	}
	for i, u := range m.Users {
		blame("users", i, "user", u.ID)
	}
	for i, a := range m.Aliases {
		blame("aliases", i, "alias", a.ID)
	}
	for i, p := range m.Partners {
		blame("partners", i, "partner", p.Domain)
	}
	for i, g := range m.Groups {
		if blame("groups", i, "group", g.ID) {
			if at := slices.IndexFunc(g.Members, func(id string) bool { return strings.Contains(message, fmt.Sprintf("member %q", id)) }); at >= 0 {
				path = index(path+".members", at)
			}
		}
	}
	return path
}

func (r RemoteBMSC) validate(d *decoder) {
	if r == (RemoteBMSC{}) {
		return
	}
	if u, err := url.Parse(r.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		d.problem("mcdata.bmsc.url", "expected an http or https URL")
	}
	if r.KeyPair != (KeyPair{}) {
		_, err := r.Load()
		d.check("mcdata.bmsc", err)
	}
}
