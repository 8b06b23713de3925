package stream

import "time"

const (
	// Path lies under a repair server's base URL. It takes a Progress and gives a Reply, both as JSON.
	Path = "/stream"
	// MaxMessage bounds both.
	MaxMessage = 16 << 10
	// ReportEvery is the longest time between two reports of a receiver.
	ReportEvery = 500 * time.Millisecond
)

// Progress is how far a receiver has come with writing.
type Progress struct {
	Stream   string `json:"stream"` // its ID, or the Content-Location of an ordinary file that is being written out
	Receiver string `json:"receiver"`
	Name     string `json:"name,omitempty"`
	Pieces   uint64 `json:"pieces"`            // that are written
	Written  int64  `json:"written"`           // bytes; it grows within a piece, so that a slow reader is not taken for a stalled one
	Fetched  int64  `json:"fetched,omitempty"` // bytes that came by unicast
	Done     bool   `json:"done,omitempty"`    // all is written and synced
	Failure  string `json:"failure,omitempty"` // why it has given up
}

// Reply answers a Progress.
type Reply struct {
	Failure string `json:"failure,omitempty"` // why this receiver will not get the rest
}
