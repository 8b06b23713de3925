package diameter

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// relayApplication is what an agent advertises that forwards every application.
const relayApplication = 0xffffffff

func (c *Conn) capabilities() []AVP {
	avps := []AVP{hostIPAddress.Address(c.Local), vendorID.Uint(0), productName.Text("Flutecast"), supportedVendorID.Uint(Vendor3GPP)}
	for _, vendor := range c.node.Vendors {
		avps = append(avps, supportedVendorID.Uint(vendor))
	}
	return append(avps, vendorApplicationID.Group(vendorID.Uint(Vendor3GPP), AuthApplicationID.Uint(c.node.Application)))
}

// learn takes in the peer's capabilities.
func (c *Conn) learn(m *Message) error {
	m.Require(OriginHost, OriginRealm)
	if host := m.Text(OriginHost); CheckIdentity(host) == nil {
		c.Host = strings.ToLower(host)
	} else {
		m.Invalid(OriginHost, []byte(host))
	}
	applications := append(m.Uints(AuthApplicationID), m.Uints(acctApplicationID)...)
	for _, group := range m.Groups(vendorApplicationID) {
		applications = append(applications, group.Uints(AuthApplicationID)...)
	}
	switch security := m.Uints(inbandSecurityID); {
	case m.Err() != nil:
		return m.Err()
	case !slices.Contains(applications, c.node.Application) && !slices.Contains(applications, relayApplication):
		return Errorf(noCommonApplication, "application %d is not among the capabilities", c.node.Application)
	case len(security) > 0 && !slices.Contains(security, 0):
		return Errorf(noCommonSecurity, "TLS is not supported")
	}
	return nil
}

// first reads the message that must open a connection.
func (c *Conn) first(ctx context.Context, request bool) (*Message, error) {
	defer context.AfterFunc(ctx, func() { c.close(ctx.Err()) })()
	_ = c.socket.SetReadDeadline(time.Now().Add(patience)) // Read tells if it is closed
	m, err := Read(c.socket)
	if m == nil {
		return nil, fmt.Errorf("no capabilities exchange: %w", err)
	}
	if m.Command != capabilitiesExchange || m.isRequest() != request {
		return nil, fmt.Errorf("command %d came before the capabilities exchange", m.Command)
	}
	return m, c.socket.SetReadDeadline(time.Time{})
}

// initiate does the exchange on a connection that we made.
func (c *Conn) initiate(ctx context.Context) error {
	c.write(asRequest(header{command: capabilitiesExchange}), append(c.node.origin(), c.capabilities()...))
	m, err := c.first(ctx, false)
	if err != nil {
		return err
	}
	if err := m.result(); err != nil {
		return fmt.Errorf("the peer refused %s: %w", c.node.Host, err)
	}
	return c.learn(m)
}

// respond does the exchange on a connection that a peer made.
func (c *Conn) respond(ctx context.Context, admit func(*Conn) bool) error {
	m, err := c.first(ctx, true)
	if err != nil {
		return err
	}
	if err = c.learn(m); m.Err() == nil && !admit(c) {
		err = Errorf(unknownPeer, "%s at %v is not a listed peer", c.Host, c.Remote)
	}
	c.answer(m, c.capabilities(), err)
	return err
}
