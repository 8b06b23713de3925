package xmb

import "time"

// Session is one period of delivery in a service (table 5.2.2.1-1). Zero fields
// are left out of its JSON, so a partly filled value is a merge patch. An empty
// slice that is not nil is kept, and so clears a list.
type Session struct {
	ID    int          `json:"id,omitzero,string"`     // read-only
	State SessionState `json:"session-state,omitzero"` // read-only

	// Times are Unix seconds. A session with no Stop is endless.
	Start             int64 `json:"session-start,omitzero"`
	Stop              int64 `json:"session-stop,omitzero"`
	AnnouncementStart int64 `json:"service-announcement-start-time,omitzero"` // 0 is as soon as it is configured

	MaxIngestBitrate float64     `json:"max-ingest-bitrate,omitzero"` // kbit/s of payload; 0 is the BM-SC's default
	MaxDelay         float64     `json:"max-delay,omitzero"`          // milliseconds; -1 is no requirement
	Area             []string    `json:"geographical-area,omitzero"`  // with MC, each is SAI-<decimal> or ECGI-<hex>
	Type             SessionType `json:"session-type,omitzero"`       // Files by default

	Files    *FilesSession `json:"files-session,omitzero"` // how files come in
	MC       *MCExtension  `json:"mc-extension,omitzero"`  // nil for an ordinary session
	Delivery *Delivery     `json:"x-delivery,omitzero"`    // a Flutecast extension
}

// SessionState is moved by the BM-SC as the session's times pass.
type SessionState string

// The session states. StateTerminated appears only in notifications.
const (
	StateIdle       SessionState = "Session Idle"
	StateAnnounced  SessionState = "Session Announced"
	StateActive     SessionState = "Session Active"
	StateTerminated SessionState = "Session Terminated"
)

// SessionType is the delivery method of a session.
type SessionType string

// TypeFiles is download delivery, the one type that this package describes.
const TypeFiles SessionType = "Files"

// IngestMode says how files reach the BM-SC.
type IngestMode string

// The ingest modes.
const (
	IngestPull IngestMode = "Pull"
	IngestPush IngestMode = "Push"
)

// FilesSession holds the properties of a Files session.
type FilesSession struct {
	IngestMode     IngestMode `json:"ingest-mode,omitzero"`                // Pull by default
	PushURL        string     `json:"push-url,omitzero"`                   // read-only; a file's name is appended to it
	DisplayBaseURL string     `json:"display-base-url,omitzero"`           // and to this, for the URL that devices see
	FileList       []File     `json:"file-list,omitzero"`                  // a patch replaces the whole list
	ManifestURL    string     `json:"file-delivery-manifest-url,omitzero"` // takes the place of FileList
	SAFileURL      string     `json:"sa-file-url,omitzero"`                // read-only; the service announcement
}

// File is an entry of a session's file list.
type File struct {
	URL        string     `json:"file-url,omitzero"`         // where the BM-SC fetches it
	DisplayURL string     `json:"file-display-url,omitzero"` // defaults to URL without its credentials and query
	Size       int64      `json:"file-size,omitzero"`        // bytes
	Status     FileStatus `json:"file-status,omitzero"`      // read-only

	EarliestFetch    time.Time `json:"file-earliest-fetch-time,omitzero"`         // zero is at once
	LatestFetch      time.Time `json:"file-latest-fetch-time,omitzero"`           // no fetch starts after it
	TargetCompletion time.Time `json:"target-reception-completion-time,omitzero"` // earlier ones are fetched first

	KeepUpdateInterval     float64 `json:"keep-update-interval,omitzero"`      // seconds between checks of the origin
	PeriodicUpdateInterval float64 `json:"periodic-update-interval,omitzero"`  // seconds between expected versions
	Repetitions            int     `json:"file-repeatition-duration,omitzero"` // a count, default 1; the standard spells it so

	UnicastAvailable bool   `json:"unicast-availability,omitzero"` // DisplayURL serves the file too
	ByteRange        bool   `json:"byte-range,omitzero"`           // and takes byte ranges, for repair
	ETag             string `json:"e-tag,omitzero"`                // at DisplayURL, if it differs from that at URL

	// Priority orders the files of one session, from -100 to 100. A higher one pre-empts.
	Priority int `json:"x-priority,omitzero"`
	// Error says why the file was last not fetched or not sent. It is read-only.
	Error string `json:"x-error,omitzero"`
}

// FileStatus says how far a file has come.
type FileStatus string

// The statuses, in order. The standard has none for failure: see [File.Error].
const (
	FilePending      FileStatus = "pending"
	FileFetched      FileStatus = "fetched"
	FilePrepared     FileStatus = "prepared"
	FileTransmitting FileStatus = "transmitting"
	FileSent         FileStatus = "sent"
)

// MCExtension holds the bearer properties of a mission-critical session.
type MCExtension struct {
	GBR         float64 `json:"gbr,omitzero"`                // guaranteed kbit/s
	QCI         int     `json:"qci,omitzero"`                // QoS class identifier
	ARPPriority int     `json:"arp-priority-level,omitzero"` // 1, the most urgent, to 15

	// Both are true when absent.
	PreemptionCapable    *bool `json:"arp-pre-emption-capability,omitzero"`
	PreemptionVulnerable *bool `json:"arp-pre-emption-vulnerability,omitzero"`

	TMGI string `json:"tmgi,omitzero"` // read-only
}

// Delivery is the extension that shows and sets how a session goes on the wire.
type Delivery struct {
	Group   string  `json:"group,omitzero"`   // "ADDR:PORT"
	TSI     *uint64 `json:"tsi,omitzero"`     // allocated if nil
	Profile string  `json:"profile,omitzero"` // lan or 3gpp
	FEC     string  `json:"fec,omitzero"`     // auto, none, rs, rs129, raptor or raptorq
	Rate    string  `json:"rate,omitzero"`    // fixed, or auto to follow the slowest receiver
	Tunnel  string  `json:"tunnel,omitzero"`  // "ADDR:PORT", in place of the BM-SC's interface or tunnel

	// In percent. Repair fixes the overhead; otherwise it follows from ExpectLoss.
	ExpectLoss *float64 `json:"expect-loss,omitzero"`
	Repair     *float64 `json:"repair,omitzero"`

	Carousel *Carousel `json:"carousel,omitzero"` // nil is none
}

// Carousel repeats a session's files until it stops, whatever their repetition count.
type Carousel struct {
	Mode     CarouselMode `json:"mode,omitzero"`     // scheduled if only Interval is set
	Interval float64      `json:"interval,omitzero"` // seconds between the starts of scheduled rounds; default 3600
}

// CarouselMode is one of the modes of TS 26.348 table 5.4-5.
type CarouselMode string

// The carousel modes.
const (
	CarouselNone       CarouselMode = "none"
	CarouselBackToBack CarouselMode = "back-to-back"
	CarouselScheduled  CarouselMode = "scheduled"
)
