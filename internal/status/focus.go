package status

import "time"

// Bounds on a focused Snapshot.
const (
	PageRows    = 20 // of files, and of receivers
	MaxFailures = 3  // listed for one receiver
)

// Focus narrows a Snapshot to one session, and to a page of its files and of its receivers.
// Without a Session it has all sessions, and none of their files.
type Focus struct {
	Session          string
	Files, Receivers Page
}

// Page selects PageRows rows. One that starts past the end is the last.
type Page struct {
	Find string // a part of the name, in any letter case
	From int
}

// Paging says which rows a page has.
type Paging struct {
	From  int `json:"from"`
	Rows  int `json:"rows"` // that a full page has
	Found int `json:"found"`
}

// Detail is what only the session in focus has.
type Detail struct {
	AnnouncementURL string    `json:"announcement_url"` // at the address that receivers are given for repair
	Start           time.Time `json:"start"`
	Stop            time.Time `json:"stop,omitzero"`
	Closes          time.Time `json:"closes,omitzero"` // when repair ends, and the files go

	SentFiles      int `json:"sent_files"`
	ConfirmedFiles int `json:"confirmed_files"` // by every receiver that has reported
	FailedFiles    int `json:"failed_files"`    // at the server or at a receiver

	FilePage     Paging  `json:"file_page"`
	ReceiverPage Paging  `json:"receiver_page"`
	Receivers    []Tally `json:"receivers"` // those with failures first, then by name
}

// Tally is what one receiver has reported of the files that a session holds.
type Tally struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"` // or its ID
	Confirmed int       `json:"confirmed"`
	Failed    int       `json:"failed"` // may exceed len(Failures)
	Failures  []Failure `json:"failures"`
	Time      time.Time `json:"time"` // of its last news
}

// Failure is a file that a receiver does not have.
type Failure struct {
	Location string `json:"location"`
	Reason   string `json:"reason"` // in the receiver's words; a standard one gives none
}
