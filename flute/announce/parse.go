package announce

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"example.com/flutecast/flute/internal/xmlval"
	"example.com/flutecast/flute/repair"
)

var (
	errTooManySessions = fmt.Errorf("more than %d sessions", MaxSessions)
	sdpStart           = regexp.MustCompile(`\A(?:[#;].*\n\s*)*(?i:v)\s*=\s*0`)
)

// Parse reads a bundle, an envelope that embeds its fragments, or a bare SDP,
// gzipped or not. An SDP gives one service without an ID. Services that have no
// FLUTE session, or whose sessions are all cancelled, are left out, so a bundle
// may give none. Validity and features are for the caller to judge.
func Parse(b []byte) ([]Service, error) {
	services, err := parse(b)
	if err != nil {
		return nil, fmt.Errorf("announcement: %w", err)
	}
	return services, nil
}

func parse(b []byte) ([]Service, error) {
	text, err := toText(b)
	if err != nil {
		return nil, err
	}
	trimmed := strings.TrimSpace(text)
	if sdpStart.MatchString(trimmed) {
		sessions, err := parseSDP(text)
		if err == nil && len(sessions) == 0 {
			err = errors.New("the SDP has no m= line for FLUTE/UDP")
		}
		return []Service{{Sessions: sessions}}, err
	}
	parts := []fragment{{contentType: envelopeType, body: []byte(trimmed)}}
	if !strings.HasPrefix(trimmed, "<") {
		if parts, err = splitParts(trimmed); err != nil {
			return nil, err
		}
	}
	bundle, err := indexParts(parts)
	if err != nil {
		return nil, err
	}
	return bundle.services()
}

type bundle struct {
	order     []string // of the URIs
	fragments map[string]fragment
	items     map[string]itemXML
	sessions  int
	work      int // bytes parsed: many services may refer to one large fragment
}

func indexParts(parts []fragment) (*bundle, error) {
	b := &bundle{fragments: map[string]fragment{}, items: map[string]itemXML{}}
	enveloped := false
	for i, part := range parts {
		if !strings.HasPrefix(part.contentType, "application/mbms-envelope") {
			part.uri = cmp.Or(part.uri, fmt.Sprint("part ", i+1))
			b.add(part)
			continue
		}
		var envelope envelopeXML
		if err := xmlval.Unmarshal(part.body, &envelope); err != nil {
			return nil, fmt.Errorf("envelope: %w", err)
		}
		enveloped = true
		for _, item := range envelope.Items {
			uri := strings.TrimSpace(item.URI)
			if old, ok := b.items[uri]; ok && advisory(old.Version, 31) > advisory(item.Version, 31) {
				continue
			}
			if b.items[uri] = item; strings.TrimSpace(item.Fragment) != "" {
				b.add(fragment{uri, mediaType(item.Type), []byte(item.Fragment)})
			}
		}
	}
	if !enveloped && len(b.order) == 0 {
		return nil, errors.New("the bundle has no parts")
	}
	return b, nil
}

func (b *bundle) add(f fragment) {
	if _, known := b.fragments[f.uri]; !known {
		b.order = append(b.order, f.uri)
	}
	b.fragments[f.uri] = f
}

// body returns a fragment, or nil if the bundle lacks it.
func (b *bundle) body(uri string) ([]byte, error) {
	body := b.fragments[strings.TrimSpace(uri)].body
	return body, b.spend(len(body))
}

func (b *bundle) spend(bytes int) error {
	if b.work += bytes; b.work > 2*MaxSize {
		return errors.New("too many references to large fragments")
	}
	return nil
}

func (b *bundle) services() ([]Service, error) {
	var described, bare []serviceXML
	var origins []itemXML
	for _, uri := range b.order {
		switch f := b.fragments[uri]; {
		case f.contentType == sdpType:
			bare = append(bare, serviceXML{Methods: []deliveryXML{{SDP: uri}}})
		case f.contentType == usdType, strings.HasSuffix(f.contentType, "/xml") && bytes.Contains(f.body, []byte("bundleDescription")):
			var usd usdXML
			if err := xmlval.Unmarshal(f.body, &usd); err != nil {
				return nil, fmt.Errorf("%.200s: %w", uri, err)
			}
			for _, s := range usd.Services {
				described, origins = append(described, s), append(origins, b.items[uri])
			}
		}
	}
	if len(described) == 0 {
		if len(bare) == 0 && len(b.items) > 0 {
			return nil, errors.New("the bundle has neither a user service description nor an SDP")
		}
		described, origins = bare, make([]itemXML, len(bare))
	}
	var services []Service
	for i, x := range described {
		s, err := b.service(x, origins[i])
		if err != nil {
			return nil, fmt.Errorf("service %.200q: %w", x.ID, err)
		}
		if n := len(services) - 1; n >= 0 && s.ID == furtherID(services[n].ID, len(services[n].Sessions)) {
			services[n].Sessions = append(services[n].Sessions, s.Sessions...)
		} else if len(s.Sessions) > 0 {
			services = append(services, s)
		}
	}
	return services, nil
}

func (b *bundle) service(x serviceXML, item itemXML) (s Service, err error) {
	s = Service{
		ID: strings.TrimSpace(x.ID), Class: strings.TrimSpace(x.Class), Languages: xmlval.Trimmed(x.Languages),
		Version: int(advisory(item.Version, 31)),
	}
	for _, name := range x.Names {
		s.Names = append(s.Names, Name{strings.TrimSpace(name.Lang), strings.TrimSpace(name.Text)})
	}
	for _, feature := range x.Features {
		s.Features = append(s.Features, int(advisory(feature, 31)))
	}
	if s.ValidFrom, err = parseTime(item.ValidFrom); err != nil {
		return s, err
	}
	if s.ValidUntil, err = parseTime(item.ValidUntil); err != nil {
		return s, err
	}
	periods, fileEnds, err := b.schedule(x)
	if err != nil {
		return s, fmt.Errorf("schedule: %w", err)
	}
	for _, method := range x.Methods {
		sessions, err := b.method(method)
		if err != nil {
			return s, err
		}
		for _, session := range sessions {
			if err := b.spend(len(periods)); err != nil {
				return s, err
			}
			if session.FileEnds = fileEnds; applySchedule(&session, strings.TrimSpace(method.SDP), periods) {
				s.Sessions = append(s.Sessions, session)
			}
		}
	}
	return s, nil
}

func (b *bundle) method(x deliveryXML) ([]Session, error) {
	sdp, err := b.body(x.SDP)
	if err != nil {
		return nil, err
	} else if sdp == nil {
		return nil, fmt.Errorf("the bundle lacks the SDP %.200q", x.SDP)
	}
	sessions, err := parseSDP(string(sdp))
	if err != nil {
		return nil, err
	}
	if b.sessions += len(sessions); b.sessions > MaxSessions {
		return nil, errTooManySessions
	}
	// The procedures may travel in the session itself, so they may be absent.
	document, err := b.body(x.Procedures)
	if err != nil || x.Procedures == "" || document == nil {
		return sessions, err
	}
	procedures, err := repair.ParseProcedures(document)
	for i := range sessions {
		sessions[i].Procedures = procedures
	}
	return sessions, err
}
