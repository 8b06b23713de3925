package xmb

import (
	"strconv"
	"strings"
)

// Notification is a message from the BM-SC to a content provider (clause 5.2.4).
type Notification struct {
	ID    string       `json:"id"`            // the cursor for what follows
	Class MessageClass `json:"message-class"` // how a webhook selects it
	Name  MessageName  `json:"message-name"`  // what happened
	// Information always has "date", in Unix milliseconds, and "source". Messages
	// about a file add "file-url", and state changes "from-state" and "to-state".
	Information map[string]string `json:"message-information"`
}

// Source returns the service and session that n is about, or 0 for either.
func (n Notification) Source() (service, session int) {
	// Stage 3 separates the two with a colon, stage 2 with a dot.
	first, second, _ := strings.Cut(strings.Replace(n.Information["source"], ".", ":", 1), ":")
	service, _ = strconv.Atoi(strings.TrimSpace(first))
	session, _ = strconv.Atoi(strings.TrimSpace(second))
	return service, session
}

// MessageClass groups notifications, so that a webhook can choose among them.
type MessageClass string

// The message classes.
const (
	ClassCritical    MessageClass = "Critical"
	ClassWarning     MessageClass = "Warning"
	ClassInformation MessageClass = "Information"
	ClassService     MessageClass = "Service"
	ClassSession     MessageClass = "Session"
)

// MessageName says what a notification reports.
type MessageName string

// The messages of table 5.2.4.1-2 that concern Files sessions.
const (
	NetworkIsDown             MessageName = "network-is-down"
	SessionBadlyConfigured    MessageName = "session-badly-configured"
	ReceptionReportsAvailable MessageName = "reception-reports-available"
	ServiceAnnouncementChange MessageName = "service-announcement-change"
	SessionStateChange        MessageName = "session-state-change"
	FileReadyForTransmission  MessageName = "file-ready-for-transmission"
	FileDownloadStarted       MessageName = "file-download-started"
	FileSuccessfullySent      MessageName = "file-successfully-sent"
	FileFetchError            MessageName = "file-fetch-error"
)

// Report is a report that the BM-SC has collected (clause 5.2.3).
type Report struct {
	ID      string `json:"id"`                        // the cursor for what follows
	Type    string `json:"report-type"`               // such as "reception"
	URL     string `json:"report-url,omitzero"`       // of this report
	Content string `json:"report,omitzero"`           // for type "reception", the XML of TS 26.346 clause 9.5.3
	Start   string `json:"report-starttime,omitzero"` // of the period that it covers
	End     string `json:"report-endtime,omitzero"`   // likewise
}
