package mcdata

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"example.com/flutecast/internal/diameter"
	"example.com/flutecast/mcdata/internal/server/policy"
	"example.com/flutecast/mcdata/internal/server/policy/n5"
	"example.com/flutecast/mcdata/internal/server/policy/rx"
)

// Policy names the operator's policy system, which uploads with QoS ask for a
// bearer. It needs Rx and Realm, or N5. An emergency never waits for it.
type Policy struct {
	Rx    string // a PCRF, or a Diameter agent before one, as "aaa://HOST:3868"
	Realm string // the PCRF's
	// OriginHost ("mcdata." and OriginRealm) and OriginRealm (Realm) are the server's Diameter identity.
	OriginHost, OriginRealm string

	// N5 is a PCF's API root. The PCF posts its notifications to the Server over
	// HTTP/2, so whatever serves the Server must accept that, even without TLS.
	N5  string
	TLS *tls.Config // for an https N5

	DNN string // the devices' data network or APN, if their addresses do not tell it
	// Priority (1) and EmergencyPriority (15) are reservation priorities, up to 15, the highest.
	Priority, EmergencyPriority int
	Timeout                     time.Duration // how long an ordinary upload waits for the answer; 5 seconds
	Watchdog                    time.Duration // the silence after which the connection is tested; 30 seconds
}

func (p Policy) identity() (host, realm string) {
	realm = cmp.Or(p.OriginRealm, p.Realm)
	return cmp.Or(p.OriginHost, "mcdata."+realm), realm
}

func (p Policy) check() error {
	switch {
	case p == Policy{}:
		return nil
	case (p.Rx == "") == (p.N5 == ""):
		return errors.New("the policy system needs either rx or n5")
	case min(p.Priority, p.EmergencyPriority) < 0 || max(p.Priority, p.EmergencyPriority) > 15:
		return errors.New("a reservation priority is from 1 to 15")
	case min(p.Timeout, p.Watchdog) < 0 || p.Timeout > 30*time.Second:
		return errors.New("the policy system's times must not be negative, and its timeout may be up to 30s")
	case p.N5 != "" && p.Realm+p.OriginHost+p.OriginRealm != "":
		return errors.New("a realm and an origin are for rx, not for n5")
	case p.N5 != "":
		return n5.CheckURL(p.N5)
	case p.Realm == "":
		return errors.New("rx needs the realm of the PCRF")
	}
	_, err := diameter.ParseURI(p.Rx)
	host, realm := p.identity()
	return cmp.Or(err, diameter.CheckIdentity(p.Realm), diameter.CheckIdentity(realm), diameter.CheckIdentity(host))
}

// startPolicy connects the service to the policy system, if there is one.
func (s *Server) startPolicy(c Config) (err error) {
	p, service := c.Policy, s.service
	if p == (Policy{}) {
		return nil
	}
	cfg := policy.Config{
		Store: service.Store, BaseURL: service.BaseURL, Logger: service.Logger,
		Rate: cmp.Or(c.ReservedRate, c.UploadRate/2, 8e6), Timeout: cmp.Or(p.Timeout, 5*time.Second),
		Priority: cmp.Or(p.Priority, 1), EmergencyPriority: cmp.Or(p.EmergencyPriority, 15),
	}
	watchdog := cmp.Or(p.Watchdog, 30*time.Second)
	if p.Rx != "" {
		address, _ := diameter.ParseURI(p.Rx) // check has passed it
		host, realm := p.identity()
		cfg.System = rx.New(rx.Config{Address: address, Host: host, Realm: realm, DestinationRealm: p.Realm, APN: p.DNN, Watchdog: watchdog, Logger: cfg.Logger})
	} else {
		af, api := n5.New(n5.Config{URL: p.N5, TLS: p.TLS, DNN: p.DNN, BaseURL: cfg.BaseURL, Watchdog: watchdog, Logger: cfg.Logger}), s.handler
		cfg.System = af
		s.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasPrefix(r.URL.Path, n5.Path) {
				af.ServeHTTP(w, r)
			} else {
				api.ServeHTTP(w, r)
			}
		})
	}
	if s.policy, err = policy.Open(cfg); err != nil {
		return fmt.Errorf("policy sessions: %w", err)
	}
	service.Policy = s.policy
	return nil
}
