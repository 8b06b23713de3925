package wire

// Event is one message of a user's event stream. One field besides ID is set.
// Clients skip events that they do not know.
type Event struct {
	// ID resumes the stream after this event. It is 0 for events that are not
	// stored because they lose their meaning with the connection.
	ID int64 `json:"id,omitempty"`

	Ready     *Ready      `json:"ready,omitempty"`
	Request   *Request    `json:"request,omitempty"`
	Reports   []Report    `json:"reports,omitempty"` // several if aggregated
	Group     *GroupState `json:"group,omitempty"`   // an emergency state was cancelled
	Probe     *MBMS       `json:"probe,omitempty"`   // a small object that tests coverage
	Broadcast *Broadcast  `json:"broadcast,omitempty"`
	// Refresh asks the client to read its profile: that may have changed, or the
	// server wants to know whether the client is in reach.
	Refresh bool `json:"refresh,omitempty"`
	// Rejected is a transaction whose file the user has just rejected. A client that is fetching it stops.
	Rejected string `json:"rejected,omitempty"`
}

// Ready follows the stored events; what comes after it is live.
type Ready struct {
	// Broadcasts lists the user's transactions whose broadcast has not ended.
	Broadcasts []string `json:"broadcasts,omitempty"`
}

// Broadcast tells how far a file's MBMS transmission has come.
type Broadcast struct {
	TransactionID string         `json:"transaction-id"`
	State         BroadcastState `json:"state"`
}

// BroadcastState lets a client decide when to fall back on HTTP.
type BroadcastState string

// The states of a broadcast.
const (
	BroadcastStarted BroadcastState = "started" // a client that hears nothing now is out of coverage
	BroadcastSent    BroadcastState = "sent"    // repair is on offer for a while
	BroadcastEnded   BroadcastState = "ended"   // nothing more will come by MBMS
)

// Profile is what the server knows of the calling user, and the limits that a
// client checks before it sends.
type Profile struct {
	ID             string       `json:"id"`
	Emergency      bool         `json:"emergency"`
	Groups         []GroupState `json:"groups"`
	Aliases        []AliasState `json:"aliases"`
	MaxFileSize    int64        `json:"max-file-size"`    // one-to-one
	MaxPayloadSize int          `json:"max-payload-size"` // short data on the signalling plane
}

// GroupState describes a group to one of its members.
type GroupState struct {
	ID            string `json:"id"`
	Affiliated    bool   `json:"affiliated"`
	Emergency     bool   `json:"emergency"`
	ImminentPeril bool   `json:"imminent-peril"`
	MaxFileSize   int64  `json:"max-file-size"`
}

// AliasState describes a functional alias that the user may activate.
type AliasState struct {
	ID     string `json:"id"`
	Active bool   `json:"active"`
}

// UploadRequest asks for network resources before an upload (7.5.2.2).
type UploadRequest struct {
	TransactionID string `json:"transaction-id"`
	Access        string `json:"access"`         // the client's IP address, with or without a port
	ContentServer string `json:"content-server"` // where it will upload
	Emergency     bool   `json:"emergency,omitempty"`
}
