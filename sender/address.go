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

// repairURL is where repair is served, or "" without a back channel.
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

// advertised is the repairURL for FDTs. Receivers follow it only to the address that the
// packets come from, which NAT may change for unicast. The unspecified address stands for
// that one, though not for the standard devices of the download profile.
func (s *Sender) advertised() string {
	at, dest := listenAddress(s.cfg.Listener), s.cfg.Output.Dest().Addr()
	if s.cfg.RepairURL != "" || !at.IsValid() || dest.IsMulticast() || s.cfg.FEC.MBMS ||
		!at.Addr().IsUnspecified() && at.Addr() != plain(s.Source().Addr()) {
		return s.repairURL()
	}
	sender := netip.IPv6Unspecified()
	if dest.Is4() {
		sender = netip.IPv4Unspecified()
	}
	return "http://" + netip.AddrPortFrom(sender, at.Port()).String()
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
