// Package msrp is the Message Session Relay Protocol (RFC 4975) between two
// directly connected endpoints, and the SDP that sets a session up (RFC 4975
// section 8, RFC 6135) and describes a file (RFC 5547).
//
// A connection carries one session. Messages stream in both directions, so
// memory does not grow with their size.
package msrp

import (
	"crypto/rand"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
)

const defaultPort = 2855

// URI names one end of a session (RFC 4975 section 6).
type URI struct {
	TLS     bool
	Host    string
	Port    int
	Session string
}

// NewURI returns a URI whose session ID has 130 random bits. Knowing that ID is
// what entitles a connection to the session.
func NewURI(secure bool, host string, port int) URI {
	return URI{TLS: secure, Host: host, Port: port, Session: rand.Text()}
}

// ActiveURI returns a URI for an end that connects and never listens. As RFC
// 6135 asks, it has the discard port.
func ActiveURI(secure bool) URI { return NewURI(secure, "client.invalid", 9) }

var uriSyntax = regexp.MustCompile(
	`^(?i:msrp(s?))://(?:[^@/\s]*@)?(\[[0-9A-Fa-f:.]+\]|[\w.~-]+)(?::(\d{1,5}))?/([\w.~+=/-]+);(?i:tcp)(?:;[!-~]*)?$`)

// ParseURI reads a URI that has a session ID and TCP as its transport.
func ParseURI(s string) (URI, error) {
	m := uriSyntax.FindStringSubmatch(s)
	if m == nil {
		return URI{}, fmt.Errorf("%.80q is not of the form msrp://host:port/session;tcp", s)
	}
	u := URI{TLS: m[1] != "", Host: strings.Trim(m[2], "[]"), Port: defaultPort, Session: m[4]}
	if m[3] != "" {
		if u.Port, _ = strconv.Atoi(m[3]); u.Port > 65535 {
			return URI{}, fmt.Errorf("port %d of an MSRP URI is out of range", u.Port)
		}
	}
	return u, nil
}

// Address returns host:port.
func (u URI) Address() string { return net.JoinHostPort(u.Host, strconv.Itoa(u.Port)) }

func (u URI) String() string {
	scheme := "msrp://"
	if u.TLS {
		scheme = "msrps://"
	}
	return scheme + u.Address() + "/" + u.Session + ";tcp"
}
