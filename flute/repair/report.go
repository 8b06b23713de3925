package repair

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"slices"
	"strconv"
	"strings"

	"example.com/flutecast/flute/internal/xmlval"
	"example.com/flutecast/internal/textenc"
)

// Kind is a type of reception report (clause 9.4.3).
type Kind string

// The kinds of report.
const (
	RAck     Kind = "RAck"      // the files that arrived, judged after repair
	StaR     Kind = "StaR"      // the files that arrived, judged before repair
	StaRAll  Kind = "StaR-all"  // and those that did not
	StaROnly Kind = "StaR-only" // no files
)

func parseKind(s string) Kind {
	for _, k := range []Kind{RAck, StaR, StaRAll, StaROnly} {
		if strings.EqualFold(strings.TrimSpace(s), string(k)) {
			return k
		}
	}
	return ""
}

// Report is a reception report (clause 9.5.3).
type Report struct {
	Type      Kind // "" is RAck
	ClientID  string
	Name      string // extension: the receiver's name, for people
	SessionID string // "source address:TSI"
	ServiceID string // statistical reports only
	Files     []FileReport
}

// FileReport is the fate of one file.
type FileReport struct {
	URI     string
	MD5     []byte
	Success bool

	// For each block that failed, in StaR-all: the symbols received, and the
	// source symbols that it has.
	ReceivedSymbols, TotalSymbols []int

	// Extensions: the version of a file that has no MD5, and the bytes that
	// came by unicast.
	XXH64         []byte
	RepairedBytes int64

	// Reason is an extension that says why a file was not delivered, such as
	// "refused: the file is encrypted". With it, a RAck lists the file in an
	// element that the standard's schema lacks: give it only for a Flutecast server.
	Reason string
}

// encoding/xml writes a prefixed name as it stands but reads by local name, so
// each extension has one field to write and one to read.
type fileXML struct {
	URI       string `xml:",chardata"`
	MD5       string `xml:"Content-MD5,attr,omitempty"`
	Success   string `xml:"receptionSuccess,attr,omitempty"`
	Received  string `xml:"receivedSymbolsForFailedBlocks,attr,omitempty"`
	Total     string `xml:"totalSymbolsForFailedBlocks,attr,omitempty"`
	ClientID  string `xml:"clientId,attr,omitempty"`
	DeviceID  string `xml:"deviceId,attr,omitempty"`
	SessionID string `xml:"sessionId,attr,omitempty"`

	WriteName     string `xml:"fc:name,attr,omitempty"`
	Name          string `xml:"name,attr,omitempty"`
	WriteXXH64    string `xml:"fc:xxh64,attr,omitempty"`
	XXH64         string `xml:"xxh64,attr,omitempty"`
	WriteRepaired int64  `xml:"fc:repairedBytes,attr,omitempty"`
	Repaired      int64  `xml:"repairedBytes,attr,omitempty"`
	WriteReason   string `xml:"fc:reason,attr,omitempty"`
	Reason        string `xml:"reason,attr,omitempty"`
}

type mediaXML struct {
	SessionID string `xml:"sessionId,attr"`
}

type metricsXML struct {
	Media []mediaXML `xml:"medialevel_qoeMetrics"`
}

// bodyXML is a receptionAcknowledgement or a statisticalReport.
type bodyXML struct {
	SessionType string      `xml:"sessionType,attr,omitempty"`
	ServiceID   string      `xml:"serviceId,attr,omitempty"`
	ClientID    string      `xml:"clientId,attr,omitempty"`
	DeviceID    string      `xml:"deviceId,attr,omitempty"`
	WriteName   string      `xml:"fc:name,attr,omitempty"`
	Name        string      `xml:"name,attr,omitempty"`
	WriteType   Kind        `xml:"fc:type,attr,omitempty"`
	Type        string      `xml:"type,attr,omitempty"`
	Files       []fileXML   `xml:"fileURI"`
	Metrics     *metricsXML `xml:"qoeMetrics"`

	// A server that does not know failures would take a fileURI in a RAck for a success.
	WriteClientID string    `xml:"fc:clientId,attr,omitempty"`
	WriteFailures []fileXML `xml:"fc:failure"`
	Failures      []fileXML `xml:"failure"`
}

type reportXML struct {
	XMLName    xml.Name  `xml:"receptionReport"`
	Namespace  string    `xml:"xmlns,attr"`
	Extensions string    `xml:"xmlns:fc,attr"`
	RAck       []bodyXML `xml:"receptionAcknowledgement"`
	StaR       []bodyXML `xml:"statisticalReport"`
}

// Marshal returns a document of ReportType. It lists only the files that belong
// in a report of this kind. In a RAck, failures that have a Reason follow the
// successes, and one that a later success has cleared is left out.
func (r Report) Marshal() []byte {
	if b := r.marshalPlain(); b != nil {
		return b
	}
	return r.marshalAny()
}

func (r Report) marshalAny() []byte {
	var body bodyXML
	for _, f := range r.Files {
		if r.Type == StaRAll || f.Success && r.Type != StaROnly {
			body.Files = append(body.Files, f.toXML())
		}
	}
	doc := reportXML{Namespace: reportNamespace, Extensions: namespace}
	if r.Type == "" || r.Type == RAck {
		body.WriteFailures = failures(r.Files)
		if len(body.Files) > 0 {
			first := &body.Files[0]
			first.ClientID, first.SessionID, first.WriteName = r.ClientID, r.SessionID, r.Name
		} else if len(body.WriteFailures) > 0 {
			body.WriteClientID, body.WriteName, body.WriteFailures[0].SessionID = r.ClientID, r.Name, r.SessionID
		}
		doc.RAck = []bodyXML{body}
		return xmlval.Marshal(doc)
	}
	body.SessionType, body.ServiceID, body.ClientID, body.WriteName, body.WriteType = "download", r.ServiceID, r.ClientID, r.Name, r.Type
	if r.SessionID != "" {
		body.Metrics = &metricsXML{[]mediaXML{{r.SessionID}}}
	}
	doc.StaR = []bodyXML{body}
	return xmlval.Marshal(doc)
}

// failures returns those with a reason that no later success has cleared.
func failures(files []FileReport) (list []fileXML) {
	if !slices.ContainsFunc(files, func(f FileReport) bool { return f.Reason != "" }) {
		return nil
	}
	cleared := map[string]bool{}
	for _, f := range slices.Backward(files) {
		if f.Success {
			cleared[f.URI] = true
		} else if f.Reason != "" && !cleared[f.URI] {
			list = append(list, f.toXML())
		}
	}
	slices.Reverse(list)
	return list
}

func (f FileReport) toXML() fileXML {
	x := fileXML{URI: f.URI, MD5: base64.StdEncoding.EncodeToString(f.MD5), WriteXXH64: hex.EncodeToString(f.XXH64), WriteRepaired: f.RepairedBytes}
	if !f.Success {
		list := func(n []int) string { return strings.Trim(fmt.Sprint(n), "[]") }
		x.Success, x.Received, x.Total = "false", list(f.ReceivedSymbols), list(f.TotalSymbols)
		x.WriteReason = f.Reason
	}
	return x
}

// ParseReports reads the body of a report request: one document, several in a
// row, or, if contentType says so, a multipart of them.
func ParseReports(contentType string, b []byte) ([]Report, error) {
	if len(b) > MaxDocument {
		return nil, fmt.Errorf("reception report: larger than %d bytes", MaxDocument)
	}
	documents := [][]byte{b}
	if media, params, _ := mime.ParseMediaType(contentType); strings.HasPrefix(media, "multipart/") {
		var err error
		if documents, err = readParts(b, params["boundary"]); err != nil {
			return nil, fmt.Errorf("reception report: %w", err)
		}
	}
	var reports []Report
	for _, document := range documents {
		if report, ok := scanPlain(document); ok {
			reports = append(reports, report)
			continue
		}
		more, err := parseDocuments(document)
		if err != nil {
			return nil, fmt.Errorf("reception report: %w", err)
		}
		reports = append(reports, more...)
	}
	return reports, nil
}

func readParts(b []byte, boundary string) ([][]byte, error) {
	var parts [][]byte
	for r := multipart.NewReader(bytes.NewReader(b), boundary); ; {
		part, err := r.NextPart()
		if errors.Is(err, io.EOF) && len(parts) > 0 {
			return parts, nil
		} else if err != nil {
			return nil, err
		}
		body, err := io.ReadAll(part)
		if err != nil {
			return nil, err
		}
		parts = append(parts, body)
	}
}

func parseDocuments(b []byte) ([]Report, error) {
	d, err := textenc.NewXMLDecoder(b)
	if err != nil {
		return nil, err
	}
	var reports []Report
	for first := true; ; first = false {
		var doc reportXML
		if err := d.Decode(&doc); errors.Is(err, io.EOF) {
			if first {
				return nil, errors.New("no receptionReport element")
			}
			return reports, nil
		} else if err != nil {
			return nil, err
		}
		for i, body := range append(doc.RAck, doc.StaR...) {
			r, err := body.report(i < len(doc.RAck))
			if err != nil {
				return nil, err
			}
			reports = append(reports, r)
		}
	}
}

func (b bodyXML) report(acknowledgement bool) (Report, error) {
	r := Report{Type: StaROnly, ClientID: b.ClientID, Name: b.Name, ServiceID: b.ServiceID}
	if b.Metrics != nil && len(b.Metrics.Media) > 0 {
		r.SessionID = b.Metrics.Media[0].SessionID
	}
	device := b.DeviceID
	for i, x := range append(b.Files, b.Failures...) {
		if i >= len(b.Files) {
			x.Success = "false"
		}
		f, err := x.report()
		if err != nil {
			return Report{}, fmt.Errorf("%.200q: %w", f.URI, err)
		}
		r.Files = append(r.Files, f)
		r.ClientID, r.SessionID, r.Name = cmp.Or(r.ClientID, x.ClientID), cmp.Or(r.SessionID, x.SessionID), cmp.Or(r.Name, x.Name)
		device = cmp.Or(device, x.DeviceID)
		// The standard's document does not name its kind; the files show it.
		if !f.Success {
			r.Type = StaRAll
		} else if r.Type == StaROnly {
			r.Type = StaR
		}
	}
	r.ClientID = cmp.Or(r.ClientID, device)
	if r.Type = cmp.Or(parseKind(b.Type), r.Type); acknowledgement {
		r.Type = RAck
	}
	return r, nil
}

func (x fileXML) report() (f FileReport, err error) {
	f = FileReport{URI: strings.TrimSpace(x.URI), Success: xmlval.Bool(x.Success, x.Success == ""), RepairedBytes: max(x.Repaired, 0)}
	if !f.Success {
		f.Reason = x.Reason
	}
	if f.MD5, err = decodeBase64(x.MD5); err != nil {
		return f, fmt.Errorf("reading Content-MD5: %w", err)
	}
	if x.XXH64 != "" {
		if f.XXH64, err = hex.DecodeString(strings.TrimSpace(x.XXH64)); err != nil {
			return f, fmt.Errorf("reading xxh64: %w", err)
		}
	}
	if f.ReceivedSymbols, err = parseCounts(x.Received); err != nil {
		return f, err
	}
	f.TotalSymbols, err = parseCounts(x.Total)
	return f, err
}

func parseCounts(s string) ([]int, error) {
	var counts []int
	for field := range strings.FieldsSeq(s) {
		n, err := strconv.ParseUint(field, 10, 31)
		if err != nil {
			return nil, fmt.Errorf("%.20q is not a number of symbols", field)
		}
		counts = append(counts, int(n))
	}
	return counts, nil
}
