package mb2

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/mb2u"
	"example.com/flutecast/bmsc/internal/store"
)

// maxPortTries bounds the ports that one request finds taken by other programs.
const maxPortTries = 32

func (s *Server) openPort(host string, b store.Bearer) error {
	port, err := s.Plane.Open(b.Port, mb2u.Bearer{Name: name(b.BearerID), Sources: s.Peers[host], Rate: b.QoS.Maximum, Start: b.Start, Class: class(b.QoS)})
	if err == nil {
		s.ports[b.BearerID] = port
	}
	return err
}

// openFreePort goes round the range, so that an ended bearer's last packets reach no new one.
func (c *change) openFreePort(host string, b store.Bearer, local netip.Addr) (netip.AddrPort, uint32) {
	taken := map[uint16]bool{}
	for _, p := range slices.Concat(slices.Collect(maps.Values(c.records)), slices.Collect(maps.Values(c.edited))) {
		for _, other := range p.Bearers {
			taken[other.Port.Port()] = true
		}
	}
	var err error
	size := int(c.LastPort-c.FirstPort) + 1
	for step, tries := 0, 0; step < size && tries < maxPortTries; step++ {
		port := c.FirstPort + uint16(c.nextPort%size)
		if c.nextPort++; taken[port] {
			continue
		}
		b.Port = netip.AddrPortFrom(local, port)
		if err = c.openPort(host, b); err == nil {
			return b.Port, 0
		}
		tries++
	}
	if err == nil {
		return netip.AddrPort{}, resourcesExceeded
	}
	c.Logger.Error("no port for an MB2 bearer could be opened", "error", err)
	return netip.AddrPort{}, systemError
}

// reconcile makes the ports, the pool and the status match the records. It needs mu.
func (s *Server) reconcile() {
	wanted, lent := map[store.BearerID]owned{}, map[int]bool{}
	for host, p := range s.records {
		for t := range p.TMGIs {
			lent[t.Service()] = true
		}
		for _, b := range p.Bearers {
			wanted[b.BearerID] = owned{host, b}
		}
		if len(p.Notices) > 0 {
			s.peers[host].wake()
		}
	}
	s.Pool.SetLent(lent)
	for id, port := range s.ports {
		if _, ok := wanted[id]; !ok {
			port.Close()
			delete(s.ports, id)
		}
	}
	var fault error
	portless := map[store.BearerID]time.Time{}
	for id, b := range wanted {
		if port := s.ports[id]; port != nil {
			port.SetClass(class(b.QoS))
		} else if err := s.openPort(b.host, b.Bearer); err != nil {
			fault, portless[id] = err, cmp.Or(s.portless[id], s.clock())
		}
	}
	s.portless = portless
	if was := s.view.Swap(&view{maps.Clone(s.records), maps.Clone(s.ports), fault}); fault != nil && (was == nil || was.fault == nil) {
		s.Logger.Error("an MB2 bearer's port cannot be opened, and will be tried again", "error", fault)
	}
}
