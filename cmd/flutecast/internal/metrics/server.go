package metrics

import (
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"example.com/flutecast/internal/status"
)

// Reading is a server's state at one scrape.
type Reading struct {
	BMSC                            status.Snapshot
	MCData                          *status.MCData // nil if that layer does not run
	Connections, RefusedConnections int64
	Role                            *Role // nil if the server shares no database
}

// Role is a server's place among those that share a database.
type Role struct {
	Active, DatabaseUp, StorageUp bool
	Terms                         int64
}

// Server is the handler of a server's /metrics.
type Server struct {
	http.Handler
	requests *prometheus.CounterVec
}

// NewServer returns a handler that calls read at each scrape.
func NewServer(version string, read func() Reading) *Server {
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "flutecast_http_requests_total", Help: "HTTP requests answered.",
	}, []string{"api", "code"})
	return &Server{requests: requests, Handler: handler(version, requests, collector(func(e emitter) { e.server(read()) }))}
}

// Request counts one answered request.
func (s *Server) Request(api string, code int) {
	s.requests.WithLabelValues(api, strconv.Itoa(code)).Inc()
}

func (e emitter) server(r Reading) {
	e.gauge("http_connections", "Open HTTP connections.", r.Connections)
	e.counter("http_refused_connections", "Connections closed for being past the limit.", r.RefusedConnections)
	if r.Role != nil {
		if e.role(*r.Role); !r.Role.Active {
			return // a standby has nothing else to count
		}
	}
	if e.bmsc(r.BMSC); r.BMSC.MB2 != nil {
		e.mb2(r.BMSC.MB2)
	}
	if m := r.MCData; m != nil {
		e.gauge("mcdata_connected_clients", "Open MCData event streams.", int64(m.Connected))
		e.gauge("mcdata_pool_used_bytes", "Bytes in the MCData storage pool.", m.PoolUsed)
		e.gauge("mcdata_pool_quota_bytes", "Quota of the MCData storage pool.", m.PoolQuota)
		if m.Policy != nil {
			e.policy(m.Policy)
		}
	}
}

func (e emitter) role(r Role) {
	one := map[bool]int64{true: 1}
	e.gauge("role", "1 for the role that this server has.", one[r.Active], "role", "active")
	e.gauge("role", "1 for the role that this server has.", one[!r.Active], "role", "standby")
	e.counter("takeovers", "Times that this server has become the active one.", r.Terms)
	e.gauge("database_up", "1 if the shared database answers.", one[r.DatabaseUp])
	e.gauge("storage_up", "1 if the latest request to the object storage was answered.", one[r.StorageUp])
}

// bmsc has no series for each session: MCData makes one for every file.
func (e emitter) bmsc(s status.Snapshot) {
	t := s.Totals
	e.counter("multicast_packets", "Packets sent.", t.Packets)
	e.counter("multicast_bytes", "Bytes sent, with all headers.", t.WireBytes)
	e.counter("multicast_fec_bytes", "Bytes of repair symbols sent.", t.FECBytes)
	e.counter("ingest_files", "Files taken in by push or pull.", t.IngestedFiles)
	e.counter("ingest_bytes", "Bytes of the files taken in.", t.IngestedBytes)
	e.counter("ingest_errors", "Refused or broken pushes, and failed pulls.", t.IngestErrors)
	e.counter("sent_files", "Files sent in full.", t.SentFiles)
	e.counter("repair_requests", "Repair requests.", t.RepairRequests)
	e.counter("repair_refused_requests", "Repair requests refused.", t.RepairRefused)
	e.counter("repair_bytes", "Bytes sent on request.", t.RepairUnicastBytes, "path", "unicast")
	e.counter("repair_bytes", "Bytes sent on request.", t.RepairMulticastBytes, "path", "multicast")
	e.counter("reception_reports", "Reception reports received.", t.Reports)
	e.gauge("spool_used_bytes", "Bytes stored or reserved in the spool.", s.SpoolUsed)
	e.gauge("spool_quota_bytes", "Quota of the spool.", s.SpoolQuota)
	e.gauge("link_budget_bytes_per_second", "Rate that all sessions share; 0 for no limit.", s.LinkRate/8)

	states := map[string]int64{"idle": 0, "announced": 0, "active": 0, "terminated": 0}
	var files int64
	for _, session := range s.Sessions {
		states[session.State]++
		files += int64(session.FileCount)
	}
	for state, n := range states {
		e.gauge("sessions", "xMB sessions.", n, "state", state)
	}
	e.gauge("session_files", "Files that the sessions hold.", files)
}

func (e emitter) policy(p *status.Policy) {
	e.gauge("mcdata_policy_sessions", "Sessions at the policy system, held or still to be released.", int64(p.Sessions))
	e.counter("mcdata_policy_lost_bearers", "Granted bearers that the network took away.", p.Lost)
	for result, n := range map[string]int64{"granted": p.Granted, "refused": p.Refused, "unanswered": p.Unanswered} {
		e.counter("mcdata_policy_requests", "Attempts to get a bearer from the policy system.", n, "result", result)
	}
}

func (e emitter) mb2(m *status.MB2) {
	e.counter("mb2_packets", "Packets forwarded for MB2 bearers.", m.Totals.Packets)
	e.counter("mb2_bytes", "Bytes forwarded for MB2 bearers, with all headers.", m.Totals.WireBytes)
	for reason, n := range m.Totals.Dropped {
		e.counter("mb2_dropped_packets", "Packets that came to a bearer's port and were not forwarded.", n, "reason", reason)
	}
	for _, p := range m.Peers {
		var connected, guaranteed int64
		if p.Connected {
			connected = 1
		}
		states := map[string]int64{"waiting": 0, "active": 0, "failed": 0}
		for _, b := range m.Bearers {
			if b.Peer == p.Host {
				states[b.State]++
				guaranteed += b.Guaranteed
			}
		}
		e.gauge("mb2_peer_connected", "1 if an MB2 peer, or its agent, is connected.", connected, "peer", p.Host)
		e.gauge("mb2_tmgis", "TMGIs that an MB2 peer holds.", int64(p.TMGIs), "peer", p.Host)
		e.gauge("mb2_guaranteed_bytes_per_second", "Rate guaranteed to an MB2 peer's bearers.", guaranteed/8, "peer", p.Host)
		for state, n := range states {
			e.gauge("mb2_bearers", "MB2 bearers.", n, "peer", p.Host, "state", state)
		}
	}
}
