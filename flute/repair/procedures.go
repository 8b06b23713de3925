package repair

import (
	"encoding/xml"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/flute/internal/xmlval"
)

// Procedures is an associated delivery procedure description (clause 9.5.1).
type Procedures struct {
	RepairURIs                 []string      // symbol-based repair servers
	RepairOffset, RepairWindow time.Duration // see [Backoff]

	ReportURIs                 []string      // where reception reports go
	ReportOffset, ReportWindow time.Duration // see [Backoff]
	ReportType                 Kind          // "" is RAck
	SamplePercentage           float64       // of receivers that send statistical reports: 0 means all, negative none
	ForceTimeIndependence      bool          // reports keep their timer when a repair is made

	// BroadcastRepair is the URI of the SDP of a broadcast repair session.
	BroadcastRepair string

	// Base is an extension: the base URL of a Flutecast repair server.
	Base string
}

// IsZero reports whether no procedure is offered.
func (p Procedures) IsZero() bool {
	return len(p.RepairURIs) == 0 && len(p.ReportURIs) == 0 && p.BroadcastRepair == "" && p.Base == ""
}

// Sampled draws whether this receiver reports (clause 9.4.3). A nil rng is the
// process's own.
func (p Procedures) Sampled(rng *rand.Rand) bool {
	if p.ReportType == "" || p.ReportType == RAck || p.SamplePercentage == 0 {
		return true
	}
	return uniform(rng)*100 < p.SamplePercentage
}

// Backoff draws the wait before a request: the offset, and a uniform part of the
// window (clause 9.3.4). A nil rng is the process's own.
func Backoff(offset, window time.Duration, rng *rand.Rand) time.Duration {
	return max(offset, 0) + time.Duration(uniform(rng)*float64(max(window, 0)))
}

func uniform(rng *rand.Rand) float64 {
	if rng == nil {
		return rand.Float64()
	}
	return rng.Float64()
}

type procedureXML struct {
	Offset      string   `xml:"offsetTime,attr"`
	Window      string   `xml:"randomTimePeriod,attr"`
	Type        string   `xml:"reportType,attr,omitempty"`
	Sample      string   `xml:"samplePercentage,attr,omitempty"`
	Independent string   `xml:"forceTimeIndependence,attr,omitempty"`
	URIs        []string `xml:"serviceURI"`
}

type broadcastXML struct {
	URI string `xml:"sessionDescriptionURI,attr"`
}

// extensionXML repeats the times with fractions, since the standard's whole
// seconds are too coarse for a LAN.
type extensionXML struct {
	Base         string `xml:"base,attr,omitempty"`
	RepairOffset string `xml:"repairOffset,attr"`
	RepairWindow string `xml:"repairWindow,attr"`
	ReportOffset string `xml:"reportOffset,attr"`
	ReportWindow string `xml:"reportWindow,attr"`
}

type proceduresXML struct {
	XMLName   xml.Name      `xml:"associatedProcedureDescription"`
	Namespace string        `xml:"xmlns,attr"`
	SV        string        `xml:"xmlns:sv,attr"`
	Repair    *procedureXML `xml:"postFileRepair"`
	Broadcast *broadcastXML `xml:"bmFileRepair"`
	Report    *procedureXML `xml:"postReceptionReport"`
	Version   int           `xml:"sv:schemaVersion"`
	Delimiter int           `xml:"sv:delimiter"`
	Extension *extensionXML `xml:"urn:flutecast:repair:1 server"`
}

// Marshal returns the description as a document of ProceduresType. Standard
// receivers see its times rounded up to whole seconds.
func (p Procedures) Marshal() []byte {
	whole := func(d time.Duration) string { return decimal(math.Ceil(max(d, 0).Seconds())) }
	exact := func(d time.Duration) string { return decimal(max(d, 0).Seconds()) }
	doc := proceduresXML{
		Namespace: "urn:3gpp:metadata:2005:MBMS:associatedProcedure", SV: xmlval.SchemaVersionNamespace, Version: 2,
		Extension: &extensionXML{p.Base, exact(p.RepairOffset), exact(p.RepairWindow), exact(p.ReportOffset), exact(p.ReportWindow)},
	}
	if len(p.RepairURIs) > 0 {
		doc.Repair = &procedureXML{Offset: whole(p.RepairOffset), Window: whole(p.RepairWindow), URIs: p.RepairURIs}
	}
	if p.BroadcastRepair != "" {
		doc.Broadcast = &broadcastXML{p.BroadcastRepair}
	}
	if len(p.ReportURIs) > 0 {
		doc.Report = &procedureXML{Offset: whole(p.ReportOffset), Window: whole(p.ReportWindow), Type: string(p.ReportType), URIs: p.ReportURIs}
		if p.SamplePercentage != 0 {
			doc.Report.Sample = decimal(max(p.SamplePercentage, 0))
		}
		if p.ForceTimeIndependence {
			doc.Report.Independent = "true"
		}
	}
	return xmlval.Marshal(doc)
}

func decimal(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }

// ParseProcedures reads a description, with or without its namespace.
func ParseProcedures(b []byte) (Procedures, error) {
	if len(b) > MaxDocument {
		return Procedures{}, fmt.Errorf("procedure description: larger than %d bytes", MaxDocument)
	}
	var doc proceduresXML
	if err := xmlval.Unmarshal(b, &doc); err != nil {
		return Procedures{}, fmt.Errorf("procedure description: %w", err)
	}
	var (
		p Procedures
		n numbers
	)
	if r := doc.Repair; r != nil {
		p.RepairURIs = xmlval.Trimmed(r.URIs)
		n.seconds(&p.RepairOffset, "offsetTime", r.Offset)
		n.seconds(&p.RepairWindow, "randomTimePeriod", r.Window)
	}
	if doc.Broadcast != nil {
		p.BroadcastRepair = strings.TrimSpace(doc.Broadcast.URI)
	}
	if r := doc.Report; r != nil {
		p.ReportURIs, p.ReportType = xmlval.Trimmed(r.URIs), parseKind(r.Type)
		p.ForceTimeIndependence = xmlval.Bool(r.Independent, false)
		n.seconds(&p.ReportOffset, "offsetTime", r.Offset)
		n.seconds(&p.ReportWindow, "randomTimePeriod", r.Window)
		if share, ok := n.parse("samplePercentage", r.Sample, 100); ok {
			if p.SamplePercentage = share; share == 0 {
				p.SamplePercentage = -1
			}
		}
	}
	if x := doc.Extension; x != nil {
		p.Base = strings.TrimSpace(x.Base)
		n.seconds(&p.RepairOffset, "repairOffset", x.RepairOffset)
		n.seconds(&p.RepairWindow, "repairWindow", x.RepairWindow)
		n.seconds(&p.ReportOffset, "reportOffset", x.ReportOffset)
		n.seconds(&p.ReportWindow, "reportWindow", x.ReportWindow)
	}
	if n.err != nil {
		return Procedures{}, n.err
	}
	return p, nil
}

// numbers reads optional attributes and remembers a bad one.
type numbers struct{ err error }

func (n *numbers) parse(name, value string, limit float64) (float64, bool) {
	if value = strings.TrimSpace(value); value == "" {
		return 0, false
	}
	f, err := strconv.ParseFloat(value, 64)
	if err != nil || math.IsNaN(f) || f < 0 || f > limit {
		n.err = fmt.Errorf("procedure description: %s is %.40q, not a number from 0 to %.0f", name, value, limit)
		return 0, false
	}
	return f, true
}

func (n *numbers) seconds(into *time.Duration, name, value string) {
	const year = 366 * 24 * 3600
	if f, ok := n.parse(name, value, year); ok {
		*into = time.Duration(math.Round(f*1e6)) * time.Microsecond
	}
}
