// Package config reads the server's YAML configuration.
package config

import (
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"reflect"
	"strconv"
	"strings"

	"example.com/flutecast/internal/netguard"
	"example.com/flutecast/internal/units"
)

// Example shows every key, with comments.
//
//go:embed example.yaml
var Example string

const (
	formatVersion = 1
	// DefaultListen is the server's address unless one is given.
	DefaultListen = "127.0.0.1:8080"
	// OperatorTokenVariable supplies operator.token where the file has none.
	OperatorTokenVariable = "FLUTECAST_OPERATOR_TOKEN"
)

// Config is the whole configuration. Zero values mean defaults.
type Config struct {
	Version   int    `yaml:"version"`
	Data      Path   `yaml:"data"`
	Listen    string `yaml:"listen"`
	Interface string `yaml:"iface"`
	BaseURL   string `yaml:"base-url"`

	Database Secret `yaml:"database"`
	Storage  string `yaml:"storage"`
	S3       S3     `yaml:"s3"`

	TLS       TLS        `yaml:"tls"`
	Operator  Credential `yaml:"operator"`
	Providers []Provider `yaml:"providers"`
	Outbound  Outbound   `yaml:"outbound"`
	HTTP      HTTP       `yaml:"http"`
	BMSC      BMSC       `yaml:"bmsc"`
	MCData    MCData     `yaml:"mcdata"`
}

// Outbound governs the requests that the server makes.
type Outbound struct {
	Allow []string `yaml:"allow"`
	CA    Path     `yaml:"ca"`
}

// HTTP holds the listener's limits.
type HTTP struct {
	MaxConnections int            `yaml:"max-connections"`
	StallTimeout   units.Duration `yaml:"stall-timeout"`
	StopTimeout    units.Duration `yaml:"stop-timeout"`
}

// Load reads the file at path, if one is named, and the environment. Its error
// lists the faults, each with its line.
func Load(path string) (Config, error) {
	if path == "" {
		return decode("", nil)
	}
	text, err := readFile(path)
	if err != nil {
		return Config{}, err
	}
	return decode(path, text)
}

func decode(path string, text []byte) (Config, error) {
	var cfg Config
	root, err := parse(text)
	if err != nil {
		return cfg, fmt.Errorf("%s: %w", path, err)
	}
	d := &decoder{file: path, lines: map[string]int{}}
	if root != nil {
		d.value("", root, reflect.ValueOf(&cfg).Elem())
	}
	if cfg.Version > formatVersion {
		d.problems = nil // a newer format explains them all
		d.problem("version", "this release reads version %d, not %d", formatVersion, cfg.Version)
	}
	if len(d.problems) == 0 {
		cfg.Operator.Token = cmp.Or(cfg.Operator.Token, Secret(strings.TrimSpace(os.Getenv(OperatorTokenVariable))))
		cfg.validate(d)
	}
	return cfg, errors.Join(d.problems...)
}

func (c *Config) validate(d *decoder) {
	if c.Listen != "" {
		d.check("listen", CheckListen(c.Listen))
	}
	if c.BaseURL != "" {
		var err error
		c.BaseURL, err = CleanBaseURL(c.BaseURL)
		d.check("base-url", err)
	}
	if _, given := d.lines["outbound.allow"]; given && len(c.Outbound.Allow) == 0 {
		d.problem("outbound.allow", "an empty list is ambiguous; remove the key to allow any host, or list a name such as none.invalid to allow none")
	}
	for i, entry := range c.Outbound.Allow {
		d.check(index("outbound.allow", i), netguard.CheckEntry(entry))
	}
	_, err := c.Outbound.TLSConfig()
	d.check("outbound.ca", err)
	c.validateShared(d)
	c.TLS.validate(d)
	c.validateCredentials(d)
	c.BMSC.validate(d)
	c.MCData.validate(d)
}

// CheckListen reports whether text has the form ADDR:PORT.
func CheckListen(text string) error {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%q is not ADDR:PORT, as in 127.0.0.1:8080 or 0.0.0.0:8080", text)
	}
	return nil
}

// CleanBaseURL returns a server's URL as scheme://host[:port].
func CleanBaseURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", errors.New("expected an http or https URL, as in https://bmsc.example.org:8443")
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return "", errors.New("give the scheme, host and port only")
	}
	if ip := net.ParseIP(u.Hostname()); ip != nil && ip.IsUnspecified() {
		return "", fmt.Errorf("no client can reach %s; give a name or address of this machine", u.Hostname())
	}
	return u.Scheme + "://" + strings.ToLower(u.Host), nil
}
