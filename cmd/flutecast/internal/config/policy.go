package config

import (
	"time"

	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
)

// Policy is the operator's policy system. mcdata.Policy describes its fields.
type Policy struct {
	Rx          string `yaml:"rx"`
	Realm       string `yaml:"realm"`
	OriginHost  string `yaml:"origin-host"`
	OriginRealm string `yaml:"origin-realm"`

	N5 string `yaml:"n5"`
	KeyPair

	DNN               string         `yaml:"dnn"`
	Priority          int            `yaml:"priority"`
	EmergencyPriority int            `yaml:"emergency-priority"`
	Timeout           units.Duration `yaml:"timeout"`
	Watchdog          units.Duration `yaml:"watchdog"`
}

func (p Policy) config() mcdata.Policy {
	return mcdata.Policy{
		Rx: p.Rx, Realm: p.Realm, OriginHost: p.OriginHost, OriginRealm: p.OriginRealm, N5: p.N5, DNN: p.DNN,
		Priority: p.Priority, EmergencyPriority: p.EmergencyPriority, Timeout: time.Duration(p.Timeout), Watchdog: time.Duration(p.Watchdog),
	}
}

func (p Policy) validate(d *decoder) {
	d.check("mcdata.policy", (&mcdata.Config{Policy: p.config()}).Validate())
	if p.KeyPair == (KeyPair{}) {
		return
	}
	if p.N5 == "" {
		d.problem("mcdata.policy.certificate", "a certificate is for n5; Rx runs without TLS")
		return
	}
	_, err := p.Load()
	d.check("mcdata.policy", err)
}
