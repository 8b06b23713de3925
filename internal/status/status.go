// Package status describes what a BM-SC is doing, for the status page and the metrics.
package status

import "time"

// Bounds on a Snapshot, which is taken every second while a page is open.
const (
	MaxFiles     = 100 // a session: unfinished ones first, then the newest
	MaxReceivers = 50  // a file: failures first
	MaxErrors    = 50
)

// Snapshot is one provider's view, or the operator's. Rates are bits a second.
type Snapshot struct {
	Time       time.Time `json:"time"`
	Interface  string    `json:"interface"` // empty on loopback
	Tunnel     string    `json:"tunnel,omitempty"`
	LinkRate   int64     `json:"link_rate"` // 0 for no limit
	SpoolUsed  int64     `json:"spool_used"`
	SpoolQuota int64     `json:"spool_quota"`
	Totals     Counters  `json:"totals"` // in the operator's view, deleted sessions included
	Sessions   []Session `json:"sessions"`
	MB2        *MB2      `json:"mb2,omitempty"` // in the operator's view, if it is configured
	Errors     []Error   `json:"errors"`        // newest first
}

// Counters only grow while the process runs.
type Counters struct {
	Packets              int64 `json:"packets"`
	WireBytes            int64 `json:"wire_bytes"` // all multicast, headers included
	FECBytes             int64 `json:"fec_bytes"`  // repair symbols
	IngestedFiles        int64 `json:"ingested_files"`
	IngestedBytes        int64 `json:"ingested_bytes"`
	IngestErrors         int64 `json:"ingest_errors"` // refused or broken pushes, failed pulls
	SentFiles            int64 `json:"sent_files"`
	RepairRequests       int64 `json:"repair_requests"`
	RepairRefused        int64 `json:"repair_refused"`
	RepairUnicastBytes   int64 `json:"repair_unicast_bytes"`
	RepairMulticastBytes int64 `json:"repair_multicast_bytes"`
	Reports              int64 `json:"reports"`
}

// Session is one xMB session.
type Session struct {
	ID         string   `json:"id"`
	ServiceID  string   `json:"service_id"`
	Name       string   `json:"name"` // the service's
	Provider   string   `json:"provider"`
	State      string   `json:"state"`       // idle, announced, active or terminated
	IngestMode string   `json:"ingest_mode"` // Push or Pull
	PushURL    string   `json:"push_url"`
	Group      string   `json:"group"`
	Tunnel     string   `json:"tunnel,omitempty"` // its own
	TSI        uint64   `json:"tsi"`
	Priority   int      `json:"priority"` // ARP level, 1 the highest; 0 for none
	Rate       int64    `json:"rate"`     // 0 for no limit
	Counters   Counters `json:"counters"`
	FileCount  int      `json:"file_count"` // may exceed len(Files)
	Files      []File   `json:"files"`

	Reporting int     `json:"reporting"` // receivers that have reported one of its files
	Failing   int     `json:"failing"`   // of those
	Detail    *Detail `json:"detail,omitempty"`
}

// File is one file of a session.
type File struct {
	Location  string     `json:"location"` // as receivers see it
	State     string     `json:"state"`    // xMB's file-status, or "failed"
	Size      int64      `json:"size"`
	Progress  float64    `json:"progress"` // of the current round, 0 to 1
	Round     int        `json:"round"`    // from 1
	Rounds    int        `json:"rounds"`   // negative for a carousel
	Priority  int        `json:"priority"`
	FEC       string     `json:"fec"`
	Confirmed int        `json:"confirmed"` // receivers that have it; may exceed len(Receivers)
	Failed    int        `json:"failed"`    // receivers whose last word on it is a failure
	Receivers []Receiver `json:"receivers"`
	Error     string     `json:"error,omitempty"` // xMB's x-error
}

// Receiver is one reception report for a file.
type Receiver struct {
	Name          string    `json:"name"` // or its ID
	Success       bool      `json:"success"`
	Reason        string    `json:"reason,omitzero"` // of a failure, in the receiver's words
	RepairedBytes int64     `json:"repaired_bytes"`  // by unicast
	Time          time.Time `json:"time"`
}

// Error is something that went wrong lately. It holds no secret URL.
type Error struct {
	Time      time.Time `json:"time"`
	SessionID string    `json:"session_id"`
	Message   string    `json:"message"`
}
