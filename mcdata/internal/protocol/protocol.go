// Package protocol is what the server and its clients agree on beyond the
// information elements of package wire: limits, a few bodies, the cipher of a
// broadcast, and safe file names.
package protocol

import (
	"time"

	"example.com/flutecast/mcdata/wire"
)

const (
	// DefaultPayloadSize bounds short data on the signalling plane, unless a server is set otherwise.
	DefaultPayloadSize = 1000
	// SessionType is the media type of a message in a short data session: a wire.Request.
	SessionType = "application/vnd.flutecast.mcdata+json"
	// SessionHeader is its Content-Type.
	SessionHeader = SessionType + ";version=1"
	// MaxSessionPayload bounds the payload of such a message.
	MaxSessionPayload = 64 << 10
	// MaxSessionMessage bounds all of it.
	MaxSessionMessage = 256 << 10
	// MaxPayload bounds standalone short data, which a client holds in memory.
	MaxPayload = 16 << 20
)

// ErrSessionPayload refuses a message that is too large for a session.
var ErrSessionPayload = wire.Errorf(wire.TooLarge, "payload", "is above the maximum size in a session, %d bytes", MaxSessionPayload)

// UploadResponse says whether the upload can proceed.
type UploadResponse struct {
	User          string    `json:"user"`
	TransactionID string    `json:"transaction-id"`
	Confirmed     bool      `json:"confirmed"`
	Reason        string    `json:"reason,omitempty"`
	Expires       time.Time `json:"expires,omitzero"`
}

// UploadStatus is the file upload completion status.
type UploadStatus struct {
	Status wire.Status `json:"status"` // Completed or Failed
}

// Coverage answers a probe: first without Heard, once the client is listening,
// then with the object's content if it arrived by multicast.
type Coverage struct {
	ContentURI string `json:"content-uri"`
	Heard      []byte `json:"heard,omitempty"`
}

// TooLarge is the refusal of a file above limit.
func TooLarge(limit int64) error {
	return wire.Errorf(wire.TooLarge, "content", "the file is above the maximum data size for FD, %d bytes", limit)
}

// Offers is a user's open file requests.
type Offers struct {
	Offers []wire.Request `json:"offers"`
}

// Answer is a user's own response to an offer, which holds for all of its clients.
type Answer struct {
	Status wire.Status `json:"status"` // Accepted or Rejected
}

// BrokeOff starts the refusal of an upload whose body did not arrive.
const BrokeOff = "the upload broke off"

// Partial says how much the server has of an upload that broke off.
type Partial struct {
	Size int64 `json:"size"`
}
