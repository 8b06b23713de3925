package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"reflect"
	"slices"
	"strings"

	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/mcdata"
)

// Reload puts the users, groups, aliases, partners, tokens and certificates of cfg
// in force, and breaks no connection. On an error nothing has changed. It returns
// the keys of other settings that differ, which need a restart. Calls must not overlap.
func (s *Server) Reload(ctx context.Context, cfg config.Config) (needRestart []string, err error) {
	identity, err := cfg.TLS.Config()
	if err != nil {
		return nil, err
	}
	peers, err := newPeers(cfg)
	switch {
	case err != nil:
		return nil, err
	case (identity == nil) != (s.address.tls == nil):
		return nil, errors.New("turning tls on or off needs a restart")
	case s.policy.IsClosed() && !cfg.Closed():
		return nil, errors.New("the configuration has no credentials left, which would open the server to anyone; that needs a restart")
	case !s.cfg.MCData.Enabled() && cfg.MCData.Enabled():
		return nil, errors.New("the server started without MCData users or partners, and adding the first needs a restart")
	case cfg.MCData.BMSC.URL != s.cfg.MCData.BMSC.URL: // the new one's token must not go to the old one
		return nil, errors.New("a change of mcdata.bmsc.url needs a restart")
	}
	if s.cfg.MCData.Enabled() {
		if err := s.setDirectory(ctx, cfg.MCData.Config()); err != nil {
			return nil, err
		}
		s.peers.replace(peers)
	}
	if cfg.Closed() {
		s.policy.Admit(s.credentials(cfg))
	}
	s.address.reloaded.Store(identity)
	return differences("", reflect.ValueOf(s.cfg), reflect.ValueOf(cfg)), nil
}

// setDirectory holds for later terms too, so that a takeover brings back no user who was removed.
func (s *Server) setDirectory(ctx context.Context, c mcdata.Config) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	if p := s.active(); p != nil {
		if err := p.mcdata.Reload(ctx, c); err != nil {
			return err
		}
	}
	s.directory = c
	return nil
}

func (s *Server) credentials(cfg config.Config) []access.Credential {
	return append(cfg.Credentials(), access.Credential{Provider: mcdataProvider, Token: s.mcdataToken})
}

// reloadable lists the keys that Reload puts in force.
var reloadable = []string{"version", "tls", "operator", "providers", "mcdata.users", "mcdata.groups", "mcdata.aliases", "mcdata.partners", "mcdata.bmsc"}

// differences lists the other keys in which two configurations differ.
func differences(key string, a, b reflect.Value) (keys []string) {
	switch {
	case slices.Contains(reloadable, key) || reflect.DeepEqual(a.Interface(), b.Interface()):
		return nil
	case a.Kind() != reflect.Struct || strings.Contains(key, "."):
		return []string{key}
	}
	for field := range a.Type().Fields() {
		name := strings.Trim(key+"."+field.Tag.Get("yaml"), ".")
		keys = append(keys, differences(name, a.FieldByIndex(field.Index), b.FieldByIndex(field.Index))...)
	}
	return keys
}

func (a *address) currentTLS() *tls.Config { return cmp.Or(a.reloaded.Load(), a.tls) }

// mediaTLS follows the certificate that is in force. It is nil without TLS.
func (a *address) mediaTLS() *tls.Config {
	if a.tls == nil {
		return nil
	}
	return &tls.Config{
		MinVersion:     a.tls.MinVersion,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &a.currentTLS().Certificates[0], nil },
	}
}

// listenerTLS also follows the authorities for client certificates.
func (a *address) listenerTLS() *tls.Config {
	cfg := a.mediaTLS()
	if cfg != nil {
		cfg.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
			now := a.currentTLS().Clone()
			now.NextProtos = []string{"h2", "http/1.1"}
			return now, nil
		}
	}
	return cfg
}
