package sender

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
)

// listenAddress is zero for a listener that is nil or not TCP.
func listenAddress(l net.Listener) netip.AddrPort {
	if l == nil {
		return netip.AddrPort{}
	}
	at, _ := netip.ParseAddrPort(l.Addr().String())
	return netip.AddrPortFrom(plain(at.Addr()), at.Port())
}

// plain drops the zone, which names an interface of this machine and means nothing on another.
func plain(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// repairURL is what the FDTs advertise, or "" without a back channel. Receivers
// follow it only to the address that the packets come from.
func (s *Sender) repairURL() string {
	if s.cfg.RepairURL != "" || s.cfg.Listener == nil {
		return s.cfg.RepairURL
	}
	at := listenAddress(s.cfg.Listener)
	if source := s.Source().Addr(); at.Addr().IsUnspecified() && source.IsValid() {
		at = netip.AddrPortFrom(plain(source), at.Port())
	}
	return "http://" + at.String()
}

// seenBy returns the repair URL and the source address as they are for the one who
// asks. It may be on another network or beyond NAT, and has just shown a way that works.
func (s *Sender) seenBy(r *http.Request) (repairURL string, source netip.Addr) {
	source = s.Source().Addr()
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok {
		return s.repairURL(), source
	}
	reached := plain(local.AddrPort().Addr())
	u, err := url.Parse("http://" + r.Host)
	if err != nil || u.Host != r.Host || u.Port() == "" {
		return "http://" + netip.AddrPortFrom(reached, local.AddrPort().Port()).String(), source
	}
	dialled, err := netip.ParseAddr(u.Hostname())
	// NAT gives unicast datagrams the address that it forwards from. Multicast does not cross it.
	if dest := s.cfg.Output.Dest().Addr(); err == nil && reached == source && !dest.IsMulticast() && dialled.Is4() == source.Is4() && !dialled.IsLoopback() && !dialled.IsUnspecified() {
		source = plain(dialled)
	}
	return "http://" + u.Host, source
}
