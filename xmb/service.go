package xmb

// Service is an MBMS user service (table 5.2.1.1-1). Zero fields are left out of
// its JSON, so a partly filled value is a merge patch.
type Service struct {
	ID        int    `json:"id,omitzero"`         // read-only
	ServiceID string `json:"service-id,omitzero"` // the MBMS user service ID; read-only

	Class                string                `json:"service-class,omitzero"`                       // a URI
	Languages            []string              `json:"service-languages,omitzero"`                   // tags such as en-GB
	Names                []string              `json:"service-names,omitzero"`                       // for people
	ReceiveOnly          bool                  `json:"receive-only-mode,omitzero"`                   // fixed once there is a session
	AnnouncementMode     AnnouncementMode      `json:"service-announcement-mode,omitzero"`           // SACH by default
	ConsumptionReporting *ConsumptionReporting `json:"consumption-reporting-configuration,omitzero"` // nil is off

	// NotificationURL is the webhook, and NotificationClasses a comma-separated
	// list of the message classes that it gets, or "All".
	NotificationURL     string `json:"push-notification-url,omitzero"`
	NotificationClasses string `json:"push-notification-configuration,omitzero"`
}

// AnnouncementMode says who tells the devices about a service.
type AnnouncementMode string

// The announcement modes.
const (
	AnnounceSACH     AnnouncementMode = "SACH"
	AnnounceProvider AnnouncementMode = "Content Provider"
)

// ConsumptionReporting asks devices to report that they use a service.
type ConsumptionReporting struct {
	Interval         float64 `json:"reporting-interval,omitzero"` // seconds
	SamplePercentage float64 `json:"sample-percentage,omitzero"`  // of the devices
	Start            string  `json:"start-time,omitzero"`         // of the reporting
	End              string  `json:"end-time,omitzero"`           // likewise
}
