package mb2

import (
	"fmt"
	"maps"
	"slices"

	"example.com/flutecast/bmsc/internal/mb2u"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/status"
)

// view is the state after the last change, for those who must not wait for the next.
type view struct {
	records map[string]*store.Peer
	ports   map[store.BearerID]*mb2u.Port
	fault   error
}

// Err tells why a bearer that was granted cannot work, or is nil.
func (s *Server) Err() error {
	if fault := s.view.Load().fault; fault != nil {
		return fmt.Errorf("an MB2 bearer has no port: %w", fault)
	}
	return nil
}

// Status describes the peers and their bearers.
func (s *Server) Status() *status.MB2 {
	v, described := s.view.Load(), &status.MB2{Bearers: []status.Bearer{}}
	for _, host := range slices.Sorted(maps.Keys(v.records)) {
		record := v.records[host]
		described.Peers = append(described.Peers, status.MB2Peer{Host: host, Connected: s.path(s.peers[host], record) != nil, TMGIs: len(record.TMGIs)})
		for _, b := range record.Bearers {
			row := status.Bearer{
				Peer: host, TMGI: b.TMGI.String(), Flow: int(b.Flow), State: "failed", Address: b.Port.String(), Areas: b.Area.Codes,
				Priority: b.QoS.ARP.Level, Guaranteed: b.QoS.Guaranteed, Rate: b.QoS.Maximum, Expires: record.TMGIs[b.TMGI],
			}
			if port := v.ports[b.BearerID]; port != nil {
				if row.State, row.Counters = "active", port.Counters(); !b.Start.IsZero() {
					row.State = "waiting"
				}
			}
			described.Bearers = append(described.Bearers, row)
		}
	}
	described.Totals = s.Plane.Totals()
	return described
}
