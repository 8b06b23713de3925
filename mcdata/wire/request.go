// Package wire holds the information elements of MCData (3GPP TS 23.282) as the
// JSON that Flutecast's clients and servers exchange, and the rules that tie
// the elements of one request together.
package wire

import "time"

// Kind names the procedure that a request starts. Each has a one-to-one form
// and a group form.
type Kind string

// The procedures, with their clauses.
const (
	FD         Kind = "fd"          // file distribution using HTTP or MBMS: 7.5.2.4, 7.5.2.6
	FDMedia    Kind = "fd-media"    // file distribution using the media plane: 7.5.2.5, 7.5.2.7
	SDS        Kind = "sds"         // standalone short data on the signalling plane: 7.4.2.2, 7.4.2.5
	SDSMedia   Kind = "sds-media"   // standalone short data on the media plane: 7.4.2.3, 7.4.2.6
	SDSSession Kind = "sds-session" // short data session: 7.4.2.4, 7.4.2.7
)

// IsFile reports whether the procedure carries a file rather than short data.
func (k Kind) IsFile() bool { return k == FD || k == FDMedia }

// Via is the path that content takes.
type Via string

// The paths. ViaAuto is for requests only, and leaves the choice to the server.
const (
	ViaAuto       Via = "auto"
	ViaMBMS       Via = "mbms"
	ViaHTTP       Via = "http"
	ViaMedia      Via = "media"
	ViaSignalling Via = "signalling"
)

// Disposition says which reports the sender wants.
type Disposition string

// WantCompleted is for files, the others for short data.
const (
	WantCompleted        Disposition = "completed"
	WantDelivered        Disposition = "delivered"
	WantRead             Disposition = "read"
	WantDeliveredAndRead Disposition = "delivered-and-read"
)

// Destination is the payload destination type.
type Destination string

// A payload for an application is not shown to the user.
const (
	ForUser        Destination = "user"
	ForApplication Destination = "application"
)

// Request is an FD or short data request, on its way to the server or from it.
// Exactly one of To, ToAlias and Group addresses it. On the copy that a
// recipient gets, To is always that recipient.
type Request struct {
	Kind Kind `json:"kind"`

	// From is set by the server from the credential.
	From      string   `json:"from,omitempty"`
	FromAlias string   `json:"from-alias,omitempty"`
	To        string   `json:"to,omitempty"`
	ToAlias   string   `json:"to-alias,omitempty"`
	Group     string   `json:"group,omitempty"`
	Members   []string `json:"members,omitempty"` // narrows a group request to these

	// The identifiers are UUIDs. A request that is sent again with the same
	// TransactionID is delivered once.
	ConversationID string `json:"conversation-id"`
	TransactionID  string `json:"transaction-id"`
	ReplyID        string `json:"reply-id,omitempty"`

	Disposition Disposition `json:"disposition,omitempty"`
	Aggregate   bool        `json:"aggregate,omitempty"` // the sender gets reports in batches
	Mandatory   bool        `json:"mandatory"`           // download indication
	Metadata    []byte      `json:"metadata,omitempty"`  // application metadata container; opaque

	Emergency     bool `json:"emergency,omitempty"`
	Alert         bool `json:"alert,omitempty"`          // only with Emergency, to a group
	ImminentPeril bool `json:"imminent-peril,omitempty"` // only without Emergency, to a group

	// The server sets one of these if the group's state ranks the request above
	// its own indicators (7.5.2.6.2 NOTE 2).
	GroupEmergency     bool `json:"group-emergency,omitempty"`
	GroupImminentPeril bool `json:"group-imminent-peril,omitempty"`
	// Accepted is set by the server on the copy of a user who has accepted the file.
	Accepted bool `json:"accepted,omitempty"`

	Content *Content `json:"content,omitempty"`
	Via     Via      `json:"via,omitempty"`
	MBMS    *MBMS    `json:"mbms,omitempty"` // set by the server

	Destination Destination `json:"destination,omitempty"`
	Application string      `json:"application,omitempty"` // only with ForApplication
	Location    *Location   `json:"location,omitempty"`
	Payload     []byte      `json:"payload,omitempty"`

	SDP      string `json:"sdp,omitempty"`      // the offer, on the media plane
	Priority int    `json:"priority,omitempty"` // requested priority, 1 (lowest) to 255

	// Time is when the server admitted the request, or off-network when it left.
	Time time.Time `json:"time,omitzero"`
}

// Content is the content reference with its file metadata.
type Content struct {
	URL    string `json:"url,omitempty"`
	Name   string `json:"name,omitempty"`
	Type   string `json:"type,omitempty"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256,omitempty"` // hexadecimal

	Expires time.Time `json:"expires,omitzero"`
}

// MBMS tells a client where a file is about to be broadcast (7.5.2.1.21).
type MBMS struct {
	ServiceID    string `json:"service-id"`
	ContentURI   string `json:"content-uri"`
	Announcement []byte `json:"announcement"` // the SA file

	// Key, if present, decrypts the object: AES-256 in CTR mode from a zero
	// counter. It is used for one file; the request's SHA-256 authenticates it.
	Key []byte `json:"key,omitempty"`
}

// Location is the sender's position in degrees (WGS 84).
type Location struct {
	Latitude  float64 `json:"latitude"`
	Longitude float64 `json:"longitude"`
}

// Receipt is the server's answer to a request.
type Receipt struct {
	TransactionID string `json:"transaction-id"`

	// Resolved makes this a functional alias resolution response: nothing was
	// sent, and the client repeats the request to this MCData ID.
	Resolved string `json:"resolved,omitempty"`

	Recipients int    `json:"recipients"`
	Via        Via    `json:"via,omitempty"`
	Reason     string `json:"reason,omitempty"`    // why the server chose that path
	Duplicate  bool   `json:"duplicate,omitempty"` // the transaction was already admitted
	SDP        string `json:"sdp,omitempty"`       // the answer, on the media plane
}
