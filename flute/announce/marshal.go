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
//
// A user service has one session (annex L.2.5). So each further session is written
// as a service whose ID ends in "#session-N", which [Parse] joins to the first again.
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
		more, err := s.fragments(base)
		if err != nil {
			return nil, fmt.Errorf("announcing service %q: %w", s.ID, err)
		}
		for _, f := range more {
			envelope.Items = append(envelope.Items, itemXML{
				URI: f.uri, Type: f.contentType, Version: strconv.Itoa(max(s.Version, 1)),
				ValidFrom: formatTime(s.ValidFrom, noStart), ValidUntil: formatTime(s.ValidUntil, noStop), // annex L.2.4 wants both
			})
		}
		fragments = append(fragments, more...)
	}
	return joinParts(append([]fragment{{base + "/envelope.xml", envelopeType, xmlval.Marshal(envelope)}}, fragments...)), nil
}

// furtherID names the user service of a service's session number i, counted from 0.
func furtherID(id string, i int) string {
	switch {
	case i == 0:
		return id
	case strings.Contains(id, "#"): // a URI has one fragment
		return fmt.Sprint(id, "-session-", i)
	}
	return fmt.Sprint(id, "#session-", i)
}

func (s Service) fragments(base string) (all []fragment, _ error) {
	if s.ID == "" || len(s.Sessions) == 0 {
		return nil, errors.New("a service needs an ID and a session")
	}
	for i, session := range s.Sessions {
		one := s
		one.ID = furtherID(s.ID, i)
		more, err := one.sessionFragments(base+"/"+url.PathEscape(one.ID), session)
		if err != nil {
			return nil, err
		}
		all = append(all, more...)
	}
	return all, nil
}

func (s Service) sessionFragments(base string, session Session) ([]fragment, error) {
	sdp, err := session.sdp(max(s.Version, 1))
	if err != nil {
		return nil, err
	}
	method := deliveryXML{SDP: base + "/session-0.sdp", Delimiters: make([]int, 3)}
	fragments := []fragment{{method.SDP, sdpType, sdp}}
	if !session.Procedures.IsZero() {
		method.Procedures = base + "/procedures-0.xml"
		fragments = append(fragments, fragment{method.Procedures, repair.ProceduresType, session.Procedures.Marshal()})
	}
	service := serviceXML{
		ID: s.ID, WriteClass: s.Class, Names: s.Names, Languages: s.Languages, Methods: []deliveryXML{method},
		WriteSchedule: base + "/schedule.xml", Delimiters: make([]int, 4),
	}
	if len(s.Features) == 0 {
		s.Features = []int{FeatureProfile1c}
	}
	for _, f := range s.Features {
		service.Features = append(service.Features, strconv.Itoa(f))
	}
	schedule := serviceScheduleXML{Periods: []periodXML{{
		Start: formatTime(session.Start, noStart), Stop: formatTime(session.Stop, noStop), Index: "0", Delimiters: make([]int, 2),
	}}}
	return append(fragments,
		fragment{base + "/usd.xml", usdType, xmlval.Marshal(usdXML{
			Namespace: "urn:3GPP:metadata:2005:MBMS:userServiceDescription",
			R7:        "urn:3GPP:metadata:2007:MBMS:userServiceDescription",
			R9:        "urn:3GPP:metadata:2009:MBMS:userServiceDescription",
			SV:        xmlval.SchemaVersionNamespace, Version: 5, Services: []serviceXML{service},
		})},
		fragment{service.WriteSchedule, scheduleType, xmlval.Marshal(scheduleXML{
			Namespace: "urn:3gpp:metadata:2011:MBMS:scheduleDescription",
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
