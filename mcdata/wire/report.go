package wire

import "time"

// Status is how far a request has come with one recipient.
type Status string

// Accepted and Rejected are responses; a recipient that ignores a request
// stays Pending. Only a server sets Pending, NotAffiliated and Prevented.
const (
	Pending       Status = "pending"
	NotAffiliated Status = "not-affiliated" // held until the member affiliates
	Prevented     Status = "prevented"      // by reception control
	Accepted      Status = "accepted"
	Rejected      Status = "rejected"
	Failed        Status = "failed"
	Completed     Status = "completed" // the file is downloaded and verified
	Delivered     Status = "delivered"
	Read          Status = "read"
)

// Succeeded reports whether the recipient has the content.
func (s Status) Succeeded() bool { return s == Completed || s == Delivered || s == Read }

// Settles reports whether a sender who asked for d has nothing more to wait for.
func (s Status) Settles(d Disposition) bool {
	if s == Delivered {
		return d != WantRead && d != WantDeliveredAndRead
	}
	return s.Succeeded() || s == Rejected || s == Prevented || s == Failed
}

// Report is a response, a download completed report or a disposition
// notification. The server fills in User and Time.
type Report struct {
	TransactionID string    `json:"transaction-id"`
	User          string    `json:"user,omitempty"`
	Status        Status    `json:"status"`
	Via           Via       `json:"via,omitempty"`
	Reason        string    `json:"reason,omitempty"`
	SDP           string    `json:"sdp,omitempty"` // the answer, in an acceptance on the media plane
	Time          time.Time `json:"time,omitzero"`

	// Connected says, in a Transaction, that the user has an event stream open.
	Connected bool `json:"connected,omitempty"`
	// Stalled says, in a Transaction, that a connected user has accepted a file and is fetching nothing.
	Stalled bool `json:"stalled,omitempty"`
}

// Transaction is a request with each recipient's latest report.
type Transaction struct {
	Request Request  `json:"request"`
	Reports []Report `json:"reports"`
}

// History is one page of transactions, newest first.
type History struct {
	Transactions []Transaction `json:"transactions"`
	Next         string        `json:"next,omitempty"` // the next page's "before"
}
