package announce

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"example.com/flutecast/flute/internal/xmlval"
	"example.com/flutecast/flute/repair"
)

// fragment is one part of a bundle.
type fragment struct {
	uri, contentType string
	body             []byte
}

// Marshal returns a service announcement file (annex L.2.3): a MIME document with
// its own headers. The fragments are named by URLs under base, an absolute HTTP
// URL at which nothing need be served. Equal services give equal bytes.
func Marshal(base string, services ...Service) ([]byte, error) {
	u, err := url.Parse(base)
	if err != nil || u.Host == "" {
		return nil, fmt.Errorf("announcement: the base %q is not an absolute URL", base)
	}
	u.RawQuery, u.Fragment = "", ""
	base = strings.TrimSuffix(u.String(), "/")

	envelope := envelopeXML{Namespace: "urn:3gpp:metadata:2005:MBMS:envelope"}
	var fragments []fragment
	for _, s := range services {
		more, err := s.fragments(base + "/" + url.PathEscape(s.ID))
		if err != nil {
			return nil, fmt.Errorf("announcing service %q: %w", s.ID, err)
		}
		for _, f := range more {
			envelope.Items = append(envelope.Items, itemXML{
				URI: f.uri, Type: f.contentType, Version: strconv.Itoa(max(s.Version, 1)),
				ValidFrom: formatTime(s.ValidFrom, ""), ValidUntil: formatTime(s.ValidUntil, ""),
			})
		}
		fragments = append(fragments, more...)
	}
	return joinParts(append([]fragment{{base + "/envelope.xml", envelopeType, xmlval.Marshal(envelope)}}, fragments...)), nil
}

func (s Service) fragments(base string) ([]fragment, error) {
	if s.ID == "" || len(s.Sessions) == 0 {
		return nil, errors.New("a service needs an ID and a session")
	}
	service := serviceXML{
		ID: s.ID, WriteClass: s.Class, Names: s.Names, Languages: s.Languages,
		WriteSchedule: base + "/schedule.xml", Delimiters: make([]int, 4),
	}
	if len(s.Features) == 0 {
		s.Features = []int{FeatureProfile1c}
	}
	for _, f := range s.Features {
		service.Features = append(service.Features, strconv.Itoa(f))
	}
	schedule := serviceScheduleXML{ID: s.ID}
	var fragments []fragment
	for i, session := range s.Sessions {
		sdp, err := session.sdp(max(s.Version, 1))
		if err != nil {
			return nil, err
		}
		method := deliveryXML{SDP: fmt.Sprintf("%s/session-%d.sdp", base, i), Delimiters: make([]int, 3)}
		fragments = append(fragments, fragment{method.SDP, sdpType, sdp})
		if !session.Procedures.IsZero() {
			method.Procedures = fmt.Sprintf("%s/procedures-%d.xml", base, i)
			fragments = append(fragments, fragment{method.Procedures, repair.ProceduresType, session.Procedures.Marshal()})
		}
		service.Methods = append(service.Methods, method)
		period := periodXML{
			Start: formatTime(session.Start, noStart), Stop: formatTime(session.Stop, noStop),
			Index: strconv.Itoa(i), Delimiters: make([]int, 2),
		}
		if len(s.Sessions) > 1 {
			period.WriteSDP = method.SDP
		}
		schedule.Periods = append(schedule.Periods, period)
	}
	return append(fragments,
		fragment{base + "/usd.xml", usdType, xmlval.Marshal(usdXML{
			Namespace: "urn:3GPP:metadata:2005:MBMS:userServiceDescription",
			R7:        "urn:3GPP:metadata:2007:MBMS:userServiceDescription",
			R9:        "urn:3GPP:metadata:2009:MBMS:userServiceDescription",
			SV:        xmlval.SchemaVersionNamespace, Version: 5, Services: []serviceXML{service},
		})},
		fragment{service.WriteSchedule, scheduleType, xmlval.Marshal(scheduleXML{
			Namespace: "urn:3gpp:metadata:2011:MBMS:scheduleDescription",
			R12:       "urn:3gpp:metadata:2013:MBMS:scheduleDescription",
			SV:        xmlval.SchemaVersionNamespace, Version: 3, Services: []serviceScheduleXML{schedule},
		})},
	), nil
}

// joinParts takes the boundary from a hash of the parts, so no part can hold it.
func joinParts(parts []fragment) []byte {
	hash := sha256.New()
	for _, p := range parts {
		hash.Write(p.body)
	}
	boundary := fmt.Sprintf("flutecast-%x", hash.Sum(nil)[:16])
	b := fmt.Appendf(nil, "MIME-Version: 1.0\r\nContent-Type: multipart/related; boundary=%q; type=%q\r\n", boundary, envelopeType)
	for _, p := range parts {
		b = fmt.Appendf(b, "\r\n--%s\r\nContent-Type: %s\r\nContent-Location: %s\r\n\r\n%s", boundary, p.contentType, p.uri, p.body)
	}
	return fmt.Appendf(b, "\r\n--%s--\r\n", boundary)
}

// Compress packs a bundle for an announcement channel, which sends it under name
// plus ".gzip" and with no content encoding (annex L.2.3).
func Compress(bundle []byte, name string) ([]byte, error) {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	w.Name = name
	_, err := w.Write(bundle)
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, err
	}
	return b.Bytes(), nil
}
