package status

import "time"

// MB2 is what a BM-SC does for its MB2 peers.
type MB2 struct {
	Peers   []MB2Peer      `json:"peers"`
	Bearers []Bearer       `json:"bearers"`
	Totals  BearerCounters `json:"totals"` // ended bearers included
}

// MB2Peer is a listed GCS AS.
type MB2Peer struct {
	Host      string `json:"host"`
	Connected bool   `json:"connected"` // itself, or the agent that it last used
	TMGIs     int    `json:"tmgis"`
}

// Bearer is one MB2 bearer.
type Bearer struct {
	Peer       string         `json:"peer"`
	TMGI       string         `json:"tmgi"`
	Flow       int            `json:"flow"`
	State      string         `json:"state"`   // waiting, active, or failed while its port cannot be opened
	Address    string         `json:"address"` // where its packets arrive
	Areas      []uint16       `json:"areas"`
	Priority   int            `json:"priority"`
	Guaranteed int64          `json:"guaranteed"`
	Rate       int64          `json:"rate"`
	Expires    time.Time      `json:"expires"` // with its TMGI
	Counters   BearerCounters `json:"counters"`
}

// BearerCounters count the packets that came to a bearer's port.
type BearerCounters struct {
	Packets   int64            `json:"packets"` // forwarded
	WireBytes int64            `json:"wire_bytes"`
	Dropped   map[string]int64 `json:"dropped"` // by reason
}
