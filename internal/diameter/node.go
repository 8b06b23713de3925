// Package diameter is the base protocol of RFC 6733 over TCP, as Rx and MB2-C
// share it: the capabilities exchange, the watchdog, reconnection, and the result
// codes for malformed messages. The AVP codes and data types are go-diameter's.
package diameter

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Port is where a Diameter node listens by default.
const Port = "3868"

// Handler answers a request of the application, with the AVPs that follow the
// result. An *Error gives the result code. A node handles one request at
// a time, and those of a connection in their order.
type Handler func(from *Conn, request *Message) ([]AVP, error)

// Node is our end of a connection.
type Node struct {
	Host, Realm string
	Application uint32   // one of 3GPP's
	Vendors     []uint32 // whose AVPs it uses, besides 3GPP
	Handlers    map[uint32]Handler
	// Always goes into each answer of the application, also a refusal.
	Always []AVP
	// Watchdog (30 s) is the silence after which a peer is asked, and then given up.
	Watchdog time.Duration
	Logger   *slog.Logger

	duplicates duplicates
	noisy      sync.Once
	noise      rate.Sometimes
}

// warn logs what others can cause at will: the first few times, and then once a second.
func (n *Node) warn(message string, args ...any) {
	n.noisy.Do(func() { n.noise.First, n.noise.Interval = 20, time.Second })
	n.noise.Do(func() { n.Logger.Warn(message, args...) })
}

func (n *Node) watchdog() time.Duration { return cmp.Or(n.Watchdog, 30*time.Second) }

func (n *Node) origin() []AVP { return []AVP{OriginHost.Text(n.Host), OriginRealm.Text(n.Realm)} }

// NewSession returns a Session-Id that has never been used (8.8).
func (n *Node) NewSession() string {
	return fmt.Sprintf("%s;%d;0;%s", n.Host, uint32(time.Now().Unix()), rand.Text())
}

var identityPattern = regexp.MustCompile(`^[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*$`)

// CheckIdentity refuses what is not the name of a host or realm.
func CheckIdentity(name string) error {
	if len(name) > 255 || !identityPattern.MatchString(name) {
		return fmt.Errorf("%.80q is not a Diameter identity, which is a domain name such as example.org", name)
	}
	return nil
}

// ParseURI returns the HOST:PORT of a DiameterURI (4.3.1).
func ParseURI(uri string) (string, error) {
	base, options, _ := strings.Cut(strings.ToLower(uri), ";")
	u, err := url.Parse(base)
	if err != nil || u.Scheme != "aaa" || u.Hostname() == "" || u.User != nil || len(u.Path) > 1 || u.RawQuery != "" {
		return "", fmt.Errorf("%q is not of the form aaa://HOST:3868", uri)
	}
	for option := range strings.SplitSeq(options, ";") {
		if option != "" && option != "transport=tcp" && option != "protocol=diameter" {
			return "", fmt.Errorf("%q asks for %s, and only Diameter over TCP is supported", uri, option)
		}
	}
	port := cmp.Or(u.Port(), Port)
	if n, err := net.LookupPort("tcp", port); err != nil || n == 0 {
		return "", fmt.Errorf("%q has no valid port", uri)
	}
	return net.JoinHostPort(u.Hostname(), port), nil
}
