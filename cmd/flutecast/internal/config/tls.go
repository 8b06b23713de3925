package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
)

// TLS names the listener's PEM files.
type TLS struct {
	KeyPair
	ClientCA Path `yaml:"client-ca"`
}

// KeyPair names a certificate chain and its private key.
type KeyPair struct {
	Certificate Path `yaml:"certificate"`
	Key         Path `yaml:"key"`
}

// Load reads the pair, as a tls.Config takes it.
func (k KeyPair) Load() ([]tls.Certificate, error) {
	if k.Certificate == "" || k.Key == "" {
		return nil, errors.New("needs both certificate and key")
	}
	chain, err := k.Certificate.pem()
	if err != nil {
		return nil, err
	}
	key, err := k.Key.pem()
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", k.Certificate, k.Key, err)
	}
	return []tls.Certificate{pair}, nil
}

func (t TLS) validate(d *decoder) {
	_, err := t.Config()
	d.check("tls", err)
}

// Config reads the files. It returns nil if TLS is off.
func (t TLS) Config() (*tls.Config, error) {
	if t == (TLS{}) {
		return nil, nil
	}
	pair, err := t.Load()
	if err != nil {
		return nil, err
	}
	cfg := &tls.Config{Certificates: pair, MinVersion: tls.VersionTLS12}
	if t.ClientCA != "" {
		cfg.ClientAuth = tls.VerifyClientCertIfGiven // receivers and token holders have none
		cfg.ClientCAs = x509.NewCertPool()
		err = t.ClientCA.addTo(cfg.ClientCAs)
	}
	return cfg, err
}

// TLSConfig trusts the system's authorities and the configured ones.
func (o Outbound) TLSConfig() (*tls.Config, error) {
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if o.CA == "" {
		return cfg, nil
	}
	var err error
	if cfg.RootCAs, err = x509.SystemCertPool(); err != nil {
		cfg.RootCAs = x509.NewCertPool()
	}
	return cfg, o.CA.addTo(cfg.RootCAs)
}

func (p Path) addTo(pool *x509.CertPool) error {
	text, err := p.pem()
	if err == nil && !pool.AppendCertsFromPEM(text) {
		return fmt.Errorf("%s holds no PEM certificate", p)
	}
	return err
}

var lineBreak = regexp.MustCompile(`\s*[\r\n]\s*|^\s+`)

// pem drops the indentation that a pasted block picks up, which hides it from encoding/pem.
func (p Path) pem() ([]byte, error) {
	text, err := p.text()
	return lineBreak.ReplaceAll(text, []byte("\n")), err
}
