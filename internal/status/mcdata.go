package status

import "time"

// MaxDeliveries bounds MCData.Deliveries, and MaxReceivers bounds their members.
const MaxDeliveries = 20

// MCData is the operator's view of the MCData layer.
type MCData struct {
	Policy     *Policy    `json:"policy,omitempty"` // nil without a policy system
	Connected  int        `json:"connected"`        // open event streams
	PoolUsed   int64      `json:"pool_used"`
	PoolQuota  int64      `json:"pool_quota"`
	Deliveries []Delivery `json:"deliveries"` // newest first
}

// Delivery is one file distribution request.
type Delivery struct {
	ID         string    `json:"id"`
	Time       time.Time `json:"time"`
	Name       string    `json:"name"`
	Size       int64     `json:"size"`
	Sender     string    `json:"sender"`
	Target     string    `json:"target"` // a group or a user
	Emergency  bool      `json:"emergency"`
	Recipients int       `json:"recipients"` // may exceed len(Members)
	Completed  int       `json:"completed"`
	Members    []Member  `json:"members"` // unfinished ones first
}

// Member is how far one recipient has got.
type Member struct {
	User    string `json:"user"`
	Outcome string `json:"outcome"`
	Via     string `json:"via"` // mbms, http or media; empty until it has the file
}

// Policy counts what was asked of the operator's policy system.
type Policy struct {
	Sessions   int   `json:"sessions"` // held, or still to be released
	Granted    int64 `json:"granted"`
	Refused    int64 `json:"refused"`
	Unanswered int64 `json:"unanswered"`
	Lost       int64 `json:"lost"` // of those granted
}
