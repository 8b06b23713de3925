package announce

import (
	"encoding/xml"
	"strings"
	"time"
)

const (
	sdpType      = "application/sdp"
	envelopeType = "application/mbms-envelope+xml"
	usdType      = "application/mbms-user-service-description+xml"
	scheduleType = "application/mbms-schedule+xml"
)

// encoding/xml writes a prefixed name as it stands but reads by local name, so
// each prefixed item has one field to write and one to read.

// envelopeXML is the metadata envelope (clause 11.1).
type envelopeXML struct {
	XMLName   xml.Name  `xml:"metadataEnvelope"`
	Namespace string    `xml:"xmlns,attr"`
	Items     []itemXML `xml:"item"`
}

type itemXML struct {
	URI        string `xml:"metadataURI,attr"`
	Version    string `xml:"version,attr"`
	ValidFrom  string `xml:"validFrom,attr,omitempty"`
	ValidUntil string `xml:"validUntil,attr,omitempty"`
	Type       string `xml:"contentType,attr"`
	Fragment   string `xml:"metadataFragment,omitempty"`
}

// usdXML is the user service bundle description (clause 11.2).
type usdXML struct {
	XMLName   xml.Name     `xml:"bundleDescription"`
	Namespace string       `xml:"xmlns,attr"`
	R7        string       `xml:"xmlns:r7,attr"`
	R9        string       `xml:"xmlns:r9,attr"`
	SV        string       `xml:"xmlns:sv,attr"`
	Services  []serviceXML `xml:"userServiceDescription"`
	Version   int          `xml:"sv:schemaVersion"`
}

type serviceXML struct {
	ID            string        `xml:"serviceId,attr"`
	WriteClass    string        `xml:"r7:serviceClass,attr"`
	Class         string        `xml:"serviceClass,attr,omitempty"`
	Names         []Name        `xml:"name"`
	Languages     []string      `xml:"serviceLanguage"`
	Features      []string      `xml:"requiredCapabilities>feature"`
	Methods       []deliveryXML `xml:"deliveryMethod"`
	WriteSchedule string        `xml:"r9:schedule>r9:scheduleDescriptionURI"`
	Delimiters    []int         `xml:"sv:delimiter"`
	Schedule      *struct {
		URI string `xml:"scheduleDescriptionURI"`
	} `xml:"schedule"`
}

type deliveryXML struct {
	SDP        string `xml:"sessionDescriptionURI,attr"`
	Procedures string `xml:"associatedProcedureDescriptionURI,attr,omitempty"`
	Delimiters []int  `xml:"sv:delimiter"`
}

// scheduleXML is the schedule description (clause 11.2A).
type scheduleXML struct {
	XMLName   xml.Name             `xml:"scheduleDescription"`
	Namespace string               `xml:"xmlns,attr"`
	SV        string               `xml:"xmlns:sv,attr"`
	Version   int                  `xml:"sv:schemaVersion"`
	Services  []serviceScheduleXML `xml:"serviceSchedule"`
}

type serviceScheduleXML struct {
	ID        string            `xml:"serviceId,attr,omitempty"`
	Periods   []periodXML       `xml:"sessionSchedule"`
	Overrides []overrideXML     `xml:"sessionScheduleOverride"`
	Files     []fileScheduleXML `xml:"fileSchedule"`
}

type fileScheduleXML struct {
	URI        string `xml:"fileURI"`
	Deliveries []struct {
		End string `xml:"end,attr"`
	} `xml:"deliveryInfo"`
}

type periodXML struct {
	SDP        string `xml:"sessionDescriptionURI,attr,omitempty"`
	Start      string `xml:"start"`
	Stop       string `xml:"stop"`
	Recurs     string `xml:"reoccurencePattern,omitempty"`
	RecursTill string `xml:"reoccurenceStopTime,omitempty"`
	Index      string `xml:"index"`
	Delimiters []int  `xml:"sv:delimiter"`
}

type overrideXML struct {
	Index     string `xml:"index,attr"`
	Cancelled string `xml:"cancelled,attr"`
	Start     string `xml:"start"`
	Stop      string `xml:"stop"`
}

// A schedule and an envelope must give both times; these stand for no limit.
const (
	noStart = "1970-01-01T00:00:00Z"
	noStop  = "9999-12-31T23:59:59Z"
)

func formatTime(t time.Time, ifZero string) string {
	if t.IsZero() {
		return ifZero
	}
	return t.UTC().Format(time.RFC3339)
}

// parseTime reads an xs:dateTime, as UTC if it has no zone. Nothing is no limit.
func parseTime(s string) (time.Time, error) {
	if s = strings.TrimSpace(s); s == "" || s == noStart || s == noStop {
		return time.Time{}, nil
	}
	t, err := time.Parse(time.RFC3339, s)
	if err != nil {
		if zoneless, err := time.Parse(time.RFC3339, s+"Z"); err == nil {
			return zoneless, nil
		}
	}
	return t.UTC(), err
}
