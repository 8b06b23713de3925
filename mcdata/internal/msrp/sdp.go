package msrp

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
)

const maxSDPBytes = 8 << 10

// Direction says which way messages flow, as its author sees it.
type Direction string

// The directions of RFC 3264.
const (
	SendRecv Direction = "sendrecv"
	SendOnly Direction = "sendonly"
	RecvOnly Direction = "recvonly"
)

// Reverse returns the direction that answers d.
func (d Direction) Reverse() Direction {
	switch d {
	case SendOnly:
		return RecvOnly
	case RecvOnly:
		return SendOnly
	}
	return d
}

// Setup says whether an end connects or listens (RFC 6135).
type Setup string

// The values of a=setup.
const (
	Active  Setup = "active"
	Passive Setup = "passive"
	ActPass Setup = "actpass"
)

// Description is an SDP offer or answer with one MSRP stream.
type Description struct {
	Path        URI
	Direction   Direction
	Setup       Setup // empty if absent: the offerer then connects
	AcceptTypes []string
	MaxSize     int64 // 0 if absent
	File        *File // nil unless the session transfers a file
}

// Accepts reports whether the description's author takes that media type.
func (d Description) Accepts(contentType string) bool { return accepts(d.AcceptTypes, contentType) }

// Answer accepts the offer d as the end at path. It repeats the file's
// attributes, as RFC 5547 section 8.3 asks.
func (d Description) Answer(path URI, setup Setup) Description {
	return Description{Path: path, Direction: d.Direction.Reverse(), Setup: setup, AcceptTypes: d.AcceptTypes, File: d.File}
}

// CheckAnswer reports why answer does not accept the offer d.
func (d Description) CheckAnswer(answer Description) error {
	switch {
	case answer.Path.TLS != d.Path.TLS:
		return errors.New("SDP answer: the transport is not the one offered")
	case answer.Direction != d.Direction.Reverse():
		return fmt.Errorf("SDP answer: a=%s does not answer a=%s", answer.Direction, d.Direction)
	case answer.Setup == ActPass || answer.Setup != "" && answer.Setup == d.Setup:
		return fmt.Errorf("SDP answer: a=setup:%s does not answer a=setup:%s", answer.Setup, d.Setup)
	case !slices.ContainsFunc(d.AcceptTypes, answer.Accepts):
		return errors.New("SDP answer: a=accept-types has none of the offered types")
	case d.File != nil && (answer.File == nil || answer.File.TransferID != d.File.TransferID):
		return errors.New("SDP answer: a=file-transfer-id is not the one offered")
	}
	return nil
}

func transport(secure bool) string {
	if secure {
		return "TCP/TLS/MSRP"
	}
	return "TCP/MSRP"
}

// String returns the SDP text.
func (d Description) String() string {
	address := "IN IP4 " + d.Path.Host
	if strings.Contains(d.Path.Host, ":") {
		address = "IN IP6 " + d.Path.Host
	}
	lines := []string{
		"v=0", fmt.Sprintf("o=- %d 1 %s", rand.Int32(), address), "s=-", "c=" + address, "t=0 0", //nolint:gosec // no secret
		fmt.Sprintf("m=message %d %s *", d.Path.Port, transport(d.Path.TLS)),
		"a=" + string(cmp.Or(d.Direction, SendRecv)),
		"a=accept-types:" + strings.Join(d.AcceptTypes, " "),
		"a=path:" + d.Path.String(),
	}
	if d.Setup != "" {
		lines = append(lines, "a=setup:"+string(d.Setup))
	}
	if d.MaxSize > 0 {
		lines = append(lines, fmt.Sprintf("a=max-size:%d", d.MaxSize))
	}
	if d.File != nil {
		lines = append(lines, d.File.attributes(d.Direction)...)
	}
	return strings.Join(lines, "\r\n") + "\r\n"
}

// ParseSDP reads an offer or an answer. Lines may end in LF alone, and
// attributes that it does not know are skipped.
func ParseSDP(text string) (Description, error) {
	media, attributes, err := splitSDP(text)
	if err != nil {
		return Description{}, fmt.Errorf("SDP: %w", err)
	}
	d, err := describe(media, attributes)
	if err != nil {
		return Description{}, fmt.Errorf("SDP: %w", err)
	}
	return d, nil
}

// splitSDP returns the m= line's fields and the attributes by name. One at media
// level replaces one at session level.
func splitSDP(text string) (media []string, attributes map[string]string, err error) {
	if len(text) > maxSDPBytes {
		return nil, nil, fmt.Errorf("longer than %d bytes", maxSDPBytes)
	}
	text = strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
	if !strings.HasPrefix(text, "v=0") {
		return nil, nil, errors.New("the first line is not v=0")
	}
	attributes = map[string]string{}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		kind, value, ok := strings.Cut(line, "=")
		switch {
		case line == "":
		case !ok || len(kind) != 1 || strings.ContainsAny(line, "\r\x00"):
			return nil, nil, fmt.Errorf("line %.60q is not type=value", line)
		case kind == "m" && media != nil:
			return nil, nil, errors.New("more than one m= line")
		case kind == "m":
			media = append([]string{}, strings.Fields(value)...)
		case kind == "a" && slices.Contains([]Direction{SendRecv, SendOnly, RecvOnly, "inactive"}, Direction(value)):
			attributes[directionKey] = value
		case kind == "a":
			name, value, _ := strings.Cut(value, ":")
			attributes[name] = strings.TrimSpace(value)
		}
	}
	return media, attributes, nil
}

// directionKey cannot be the name of an attribute.
const directionKey = ":direction"

func describe(media []string, attributes map[string]string) (d Description, err error) {
	if len(media) < 3 || media[0] != "message" {
		return d, errors.New("no line m=message PORT TCP/MSRP *")
	}
	if port, err := strconv.ParseUint(media[1], 10, 16); err != nil {
		return d, fmt.Errorf("port %.20q of the m= line is not a port", media[1])
	} else if port == 0 {
		return d, errors.New("the stream is declined (port 0)")
	}
	if len(strings.Fields(attributes["path"])) != 1 {
		return d, errors.New("a=path must have exactly one URI: MSRP relays are not supported")
	}
	if d.Path, err = ParseURI(attributes["path"]); err != nil {
		return d, fmt.Errorf("a=path: %w", err)
	}
	if want := transport(d.Path.TLS); !strings.EqualFold(media[2], want) {
		return d, fmt.Errorf("the m= line has %.20q where a=path needs %s", media[2], want)
	}
	if d.AcceptTypes = strings.Fields(attributes["accept-types"]); len(d.AcceptTypes) == 0 {
		return d, errors.New("a=accept-types is missing")
	}
	d.Direction = cmp.Or(Direction(attributes[directionKey]), SendRecv)
	if d.Setup = Setup(attributes["setup"]); !slices.Contains([]Setup{"", Active, Passive, ActPass}, d.Setup) {
		return d, fmt.Errorf("a=setup:%.20q is not active, passive or actpass", d.Setup)
	}
	if s, ok := attributes["max-size"]; ok {
		if d.MaxSize, err = parseSize(s); err != nil {
			return d, fmt.Errorf("a=max-size: %w", err)
		}
	}
	d.File, err = parseFile(attributes)
	return d, err
}

func parseSize(s string) (int64, error) {
	n, err := strconv.ParseUint(s, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%.30q is not a number of bytes", s)
	}
	return int64(n), nil //nolint:gosec // 63 bits
}
