package xmb

// Service is an MBMS user service (table 5.2.1.1-1). Zero fields are left out of
// its JSON, so a partly filled value is a merge patch.
type Service struct {
	ID        int    `json:"id,omitzero"`         // read-only
	ServiceID string `json:"service-id,omitzero"` // the MBMS user service ID; read-only

	Class                string                `json:"service-class,omitzero"`
	Languages            []string              `json:"service-languages,omitzero"`
	Names                []string              `json:"service-names,omitzero"`
	ReceiveOnly          bool                  `json:"receive-only-mode,omitzero"`
	AnnouncementMode     AnnouncementMode      `json:"service-announcement-mode,omitzero"`
	ConsumptionReporting *ConsumptionReporting `json:"consumption-reporting-configuration,omitzero"`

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
	SamplePercentage float64 `json:"sample-percentage,omitzero"`
	Start            string  `json:"start-time,omitzero"`
	End              string  `json:"end-time,omitzero"`
}
