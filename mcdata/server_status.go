package mcdata

import (
	"cmp"

	"example.com/flutecast/internal/status"
	"example.com/flutecast/mcdata/wire"
)

// The status page shows this many file requests, and this many members of each.
const (
	statusDeliveries = 20
	statusMembers    = 50
)

// view describes the pool and the latest file requests, for the operator. It
// feeds Flutecast's status page and metrics.
func (s *Server) view() status.MCData {
	view := status.MCData{Connected: s.service.Streams(), Deliveries: []status.Delivery{}}
	view.PoolUsed, view.PoolQuota = s.service.Pool.Usage()
	if s.policy != nil {
		view.Policy = s.policy.Status()
	}
	latest, err := s.service.Store.Progress(statusDeliveries, statusMembers)
	if err != nil {
		s.service.Logger.Warn("cannot read the latest MCData requests", "error", err)
	}
	for _, p := range latest {
		r := p.Request
		file := cmp.Or(r.Content, &wire.Content{})
		d := status.Delivery{
			ID: r.TransactionID, Time: r.Time, Name: file.Name, Size: file.Size, Sender: r.From, Target: cmp.Or(r.Group, r.To),
			Emergency: r.Emergency, Recipients: p.Recipients, Completed: p.Completed,
		}
		for _, report := range p.Sample {
			d.Members = append(d.Members, status.Member{User: report.User, Outcome: string(report.Status), Via: string(report.Via)})
		}
		view.Deliveries = append(view.Deliveries, d)
	}
	return view
}
