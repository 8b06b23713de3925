// Package policy holds network resources for uploads at the operator's policy
// system (TS 23.282 7.5.2.2, steps 4 and 9). Packages rx and n5 speak to one.
package policy

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
)

// System is an interface to a policy system.
type System interface {
	// Name is stored with each session.
	Name() string
	// Run tells events of what befalls the sessions, and returns when ctx ends.
	Run(ctx context.Context, events Events)
	// Ready returns once a request can be sent, or when ctx ends with why not.
	Ready(ctx context.Context) error
	// NewID names a session before it is opened.
	NewID() string
	// Open asks for a flow, and returns what Close needs besides the ID. After an
	// error that is no Refusal, the session may exist.
	Open(ctx context.Context, id string, f Flow) (peer string, err error)
	// Close returns nil once the session is gone, and an error if it is worth asking again.
	Close(ctx context.Context, id, peer string) error
}

// Events takes a policy system's notifications.
type Events interface {
	// Holds reports whether the session is one of ours.
	Holds(id string) bool
	// Lost says that a session's bearer is gone. The session is then closed.
	Lost(id, cause string)
}

// Refusal is a policy system's answer that it holds nothing.
type Refusal struct {
	Reason    string // for the user
	Temporary bool
}

func (r *Refusal) Error() string { return "the network refused: " + r.Reason }

// Application is the name by which the operator's rules know the service.
const Application = "MCData"

// Flow is an upload's TCP connection, and what it needs.
type Flow struct {
	Device   netip.AddrPort // port 0 for any
	Server   netip.AddrPort // no address for any
	Uplink   int64          // bits a second
	Priority int            // Reservation-Priority, from 0 to 15, the highest
}

// Downlink is the rate for the acknowledgements.
func (f Flow) Downlink() int64 { return max(f.Uplink/20, 64_000) }

// Filters returns the flow's descriptions (TS 29.214 5.3.8): "in" is the uplink.
func (f Flow) Filters() []string {
	device, server := endpoint(f.Device), endpoint(f.Server)
	return []string{
		fmt.Sprintf("permit in 6 from %s to %s", device, server),
		fmt.Sprintf("permit out 6 from %s to %s", server, device),
	}
}

func endpoint(a netip.AddrPort) string {
	text := "any"
	if a.Addr().IsValid() {
		text = a.Addr().String()
	}
	if a.Port() != 0 {
		text += " " + strconv.Itoa(int(a.Port()))
	}
	return text
}

// ParseAccess reads an upload request's access information: an address, with or without a port.
func ParseAccess(access string) (netip.AddrPort, error) {
	device, err := netip.ParseAddrPort(access)
	addr := device.Addr()
	if err != nil {
		addr, err = netip.ParseAddr(access)
	}
	return netip.AddrPortFrom(addr.Unmap().WithZone(""), device.Port()), err
}

// locate returns where a device reaches the content server. It leaves the
// address open unless the host has exactly one in the device's family.
func locate(ctx context.Context, baseURL string, device netip.Addr) netip.AddrPort {
	u, _ := url.Parse(baseURL) // the server has checked it
	service, family := u.Port(), "ip6"
	if service == "" {
		service = u.Scheme
	}
	if device.Is4() {
		family = "ip4"
	}
	port, _ := net.DefaultResolver.LookupPort(ctx, "tcp", service)
	var addr netip.Addr
	if found, _ := net.DefaultResolver.LookupNetIP(ctx, family, u.Hostname()); len(found) == 1 {
		addr = found[0].Unmap().WithZone("")
	}
	return netip.AddrPortFrom(addr, uint16(port))
}
