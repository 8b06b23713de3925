package store

import (
	"context"
	"database/sql"
	"fmt"
	"net/netip"
	"time"
)

// TMGI is a service ID of three octets, then a PLMN of three.
type TMGI uint64

// Service returns the part that the BM-SC allocates.
func (t TMGI) Service() int { return int(t >> 24) }

func (t TMGI) String() string { return fmt.Sprintf("%012X", uint64(t)) }

// Peer is all that one MB2 peer holds.
type Peer struct {
	Realm     string  `json:"realm"`
	Via       string  `json:"via"`               // the Diameter peer that its last request came from
	Heartbeat bool    `json:"heartbeat"`         // it supports that feature
	Restarts  *uint32 `json:"restarts,omitzero"` // its Restart-Counter

	TMGIs    map[TMGI]time.Time `json:"tmgis,omitzero"` // and when each expires
	Bearers  []Bearer           `json:"bearers,omitzero"`
	LastFlow uint16             `json:"last_flow"`
	Notices  []Notice           `json:"notices,omitzero"` // that it has yet to acknowledge
}

// BearerID names a bearer.
type BearerID struct {
	TMGI TMGI   `json:"tmgi"`
	Flow uint16 `json:"flow"`
}

// Bearer is an MB2 bearer.
type Bearer struct {
	BearerID
	Port  netip.AddrPort `json:"port"`
	Start time.Time      `json:"start,omitzero"` // zero once it is active
	Area  Area           `json:"area"`
	QoS   QoS            `json:"qos"`
}

// Area is service area codes or, where a peer gave none, cells.
type Area struct {
	Codes []uint16 `json:"codes,omitzero"`
	Cells []uint64 `json:"cells,omitzero"`
}

// QoS is a bearer's QoS-Information. Rates are bits a second of IP packets.
type QoS struct {
	QCI        uint32 `json:"qci"`
	Maximum    int64  `json:"maximum"`
	Guaranteed int64  `json:"guaranteed"`
	ARP        ARP    `json:"arp"`
}

// ARP is an allocation and retention priority.
type ARP struct {
	Level      int  `json:"level"`
	Capable    bool `json:"capable"`
	Vulnerable bool `json:"vulnerable"`
}

// Notice is an MBMS-Bearer-Event or, with no Event, the expiry of a TMGI.
type Notice struct {
	BearerID
	Event uint32 `json:"event,omitzero"`
}

// Peers reads the MB2 peers, by host.
func (s *Store) Peers(ctx context.Context) (map[string]*Peer, error) {
	peers := map[string]*Peer{}
	return peers, each(ctx, s.db, stmt(`SELECT host, document FROM mb2_peers`), func(rows *sql.Rows) error {
		var host string
		var p Peer
		err := rows.Scan(&host, jsonColumn{&p})
		peers[host] = &p
		return err
	})
}

// PutPeers replaces the records of some peers together. Nil deletes one.
func (s *Store) PutPeers(peers map[string]*Peer) *Commit {
	var statements []statement
	for host, p := range peers {
		if p == nil {
			statements = append(statements, stmt(`DELETE FROM mb2_peers WHERE host = $1`, host))
		} else {
			statements = append(statements, stmt(`INSERT INTO mb2_peers VALUES ($1, $2)
				ON CONFLICT (host) DO UPDATE SET document = excluded.document`, host, document(p)))
		}
	}
	return s.submit("", statements...)
}
