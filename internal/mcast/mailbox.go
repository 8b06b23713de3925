package mcast

import (
	"net"
	"net/netip"
	"sync"
	"time"

	"example.com/flutecast/internal/standin"
)

// A Mailbox takes small unicast datagrams, and tells when each arrived.
type Mailbox struct {
	conn interface {
		net.Conn
		ReadMsgUDPAddrPort(b, control []byte) (n, controlBytes, flags int, from netip.AddrPort, err error)
	}
	control readControl
}

// OpenMailbox listens on an address, or with the zero address on all. If the port is taken, it takes a free one.
// iface only tells which host is meant.
func OpenMailbox(iface string, addr netip.Addr, port uint16) (*Mailbox, error) {
	if host := standin.Find(iface); host != nil {
		conn, err := host.ListenUDP(netip.AddrPortFrom(addr, port))
		if err != nil {
			return nil, err
		}
		return &Mailbox{conn: simulatedConn{conn}}, nil
	}
	at := &net.UDPAddr{IP: addr.AsSlice(), Port: int(port)}
	conn, err := net.ListenUDP("udp", at)
	if at.Port = 0; err != nil {
		conn, err = net.ListenUDP("udp", at)
	}
	if err != nil {
		return nil, err
	}
	growReadBuffer(conn, 1<<20)
	stampArrivals(conn)
	return &Mailbox{conn: conn}, nil
}

// Port returns the port that it listens on.
func (m *Mailbox) Port() uint16 { return localAddr(m.conn).Port() }

// Read waits for a datagram. Its source keeps its zone. One goroutine at a time may call it.
func (m *Mailbox) Read(buf []byte) (Datagrams, error) {
	n, controlBytes, _, from, err := m.conn.ReadMsgUDPAddrPort(buf, m.control.bytes())
	if err != nil {
		return Datagrams{}, err
	}
	d := Datagrams{Source: unmap(from), Data: buf[:n]}
	m.control.apply(controlBytes, &d)
	return d, nil
}

// Close ends a Read.
func (m *Mailbox) Close() error { return m.conn.Close() }

// Link knows which hosts are on the same link as an address of this machine.
type Link struct {
	local func() netip.Addr

	mu       sync.Mutex
	name     string
	prefixes []netip.Prefix
	readAt   time.Time
}

// NewLink follows the interface that has the address which local returns.
func NewLink(local func() netip.Addr) *Link { return &Link{local: local} }

// Has reports whether a host lies in one of the interface's networks.
func (l *Link) Has(host netip.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.readAt) > time.Second {
		l.read()
	}
	if host = host.Unmap(); host.Zone() != "" {
		return host.Zone() == l.name
	}
	for _, p := range l.prefixes {
		if p.Contains(host) {
			return true
		}
	}
	return false
}

// read keeps what it knew while the interface is away.
func (l *Link) read() {
	l.readAt = time.Now()
	ifi, err := findInterface(l.local().WithZone("").String())
	if err != nil {
		return
	}
	addrs, err := ifi.Addrs()
	if err != nil {
		return
	}
	l.name, l.prefixes = ifi.Name, nil
	for _, a := range addrs {
		if p, err := netip.ParsePrefix(a.String()); err == nil {
			l.prefixes = append(l.prefixes, p)
		}
	}
}
