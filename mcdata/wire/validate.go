package wire

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"math"
	"slices"

	"github.com/google/uuid"
)

const (
	maxMetadata = 65535 // the longest element that TS 24.282 can carry
	maxText     = 1024
	maxSDP      = 16 << 10
)

func invalidIf(broken bool, element, format string, args ...any) error {
	if broken {
		return Errorf(Invalid, element, format, args...)
	}
	return nil
}

// checkUUID takes one spelling only, so that equal identifiers are equal strings.
func checkUUID(element, id string) error {
	parsed, err := uuid.Parse(id)
	return cmp.Or(
		invalidIf(id == "", element, "is mandatory"),
		invalidIf(err != nil || parsed.String() != id, element, "must be a UUID in lower case, such as 6ba7b810-9dad-41d1-80b4-00c04fd430c8"),
	)
}

func checkLength(element string, length, limit int) error {
	if length > limit {
		return Errorf(TooLarge, element, "has %d bytes; the limit is %d", length, limit)
	}
	return nil
}

// Validate checks the rules that hold for a request on its way from the sender,
// on any transport. It returns an *Error that names the element.
func (r *Request) Validate() error {
	return cmp.Or(
		invalidIf(!slices.Contains([]Kind{FD, FDMedia, SDS, SDSMedia, SDSSession}, r.Kind), "kind", "must be fd, fd-media, sds, sds-media or sds-session"),
		checkUUID("conversation-id", r.ConversationID),
		checkUUID("transaction-id", r.TransactionID),
		checkUUID("reply-id", cmp.Or(r.ReplyID, r.TransactionID)),
		r.checkAddress(),
		r.checkIndicators(),
		checkLength("metadata", len(r.Metadata), maxMetadata),
		r.checkPlane(),
		r.checkFile(),
		r.checkShortData(),
	)
}

func (r *Request) checkAddress() error {
	targets := slices.DeleteFunc([]string{r.To, r.ToAlias, r.Group}, func(s string) bool { return s == "" })
	return cmp.Or(
		invalidIf(len(targets) != 1, "to", "exactly one of to, to-alias and group must be present"),
		invalidIf(len(r.Members) > 0 && r.Group == "", "members", "may be present only with group"),
		checkLength("from-alias", len(r.FromAlias), maxText),
		checkLength("to", len(r.To), maxText),
		checkLength("to-alias", len(r.ToAlias), maxText),
		checkLength("group", len(r.Group), maxText),
	)
}

func (r *Request) checkIndicators() error {
	return cmp.Or(
		invalidIf(r.Emergency && r.ImminentPeril, "imminent-peril", "only one of emergency and imminent-peril may be present"),
		invalidIf(r.Alert && !r.Emergency, "alert", "may be present only with emergency"),
		invalidIf(r.Alert && r.Group == "", "alert", "may be present only in a group request"),
		invalidIf(r.ImminentPeril && r.Group == "", "imminent-peril", "may be present only in a group request"),
	)
}

func (r *Request) checkPlane() error {
	signalling := r.Kind == FD || r.Kind == SDS
	paths := []Via{"", ViaAuto}
	switch r.Kind {
	case FD:
		paths = append(paths, ViaHTTP, ViaMBMS)
	case FDMedia:
		paths = append(paths, ViaMedia, ViaMBMS)
	case SDS:
		paths = append(paths, ViaSignalling)
	case SDSMedia, SDSSession:
		paths = append(paths, ViaMedia)
	}
	return cmp.Or(
		invalidIf(!slices.Contains(paths, r.Via), "via", "must be one of %v for kind %s", paths[1:], r.Kind),
		invalidIf(r.Via == ViaMBMS && r.Group == "", "via", "mbms is for group requests"),
		invalidIf(r.MBMS != nil, "mbms", "is set by the server"),
		invalidIf(signalling && r.SDP != "", "sdp", "may be present only on the media plane"),
		invalidIf(!signalling && r.SDP == "", "sdp", "is mandatory on the media plane"),
		checkLength("sdp", len(r.SDP), maxSDP),
		invalidIf(signalling && r.Priority != 0, "priority", "may be present only on the media plane"),
		invalidIf(r.Priority < 0 || r.Priority > 255, "priority", "must be from 1 to 255"),
	)
}

func (r *Request) checkFile() error {
	if !r.Kind.IsFile() {
		return cmp.Or(
			invalidIf(r.Content != nil, "content", "may be present only in an FD request"),
			invalidIf(r.Mandatory, "mandatory", "may be present only in an FD request"),
		)
	}
	c := cmp.Or(r.Content, &Content{})
	digest, err := hex.DecodeString(c.SHA256)
	return cmp.Or(
		invalidIf(r.Disposition != "" && r.Disposition != WantCompleted, "disposition", "must be completed in an FD request"),
		invalidIf(r.Kind == FD && c.URL == "", "content.url", "is mandatory"),
		checkLength("content.url", len(c.URL), maxText),
		checkLength("content.name", len(c.Name), maxText),
		checkLength("content.type", len(c.Type), maxText),
		invalidIf(c.Size < 0, "content.size", "must not be negative"),
		invalidIf(c.SHA256 != "" && (err != nil || len(digest) != sha256.Size), "content.sha256", "must be 64 hexadecimal digits"),
	)
}

func (r *Request) checkShortData() error {
	if r.Kind.IsFile() {
		return cmp.Or(
			invalidIf(r.Destination != "", "destination", "may be present only with short data"),
			invalidIf(r.Application != "", "application", "may be present only with short data"),
			invalidIf(r.Location != nil, "location", "may be present only with short data"),
			invalidIf(len(r.Payload) > 0, "payload", "may be present only with short data"),
		)
	}
	at := cmp.Or(r.Location, &Location{})
	wanted := []Disposition{"", WantDelivered, WantRead, WantDeliveredAndRead}
	return cmp.Or(
		invalidIf(!slices.Contains(wanted, r.Disposition), "disposition", "must be one of %v for short data", wanted[1:]),
		invalidIf(r.Destination != ForUser && r.Destination != ForApplication, "destination", "must be user or application"),
		invalidIf(r.Application != "" && r.Destination != ForApplication, "application", "may be present only if the destination is application"),
		checkLength("application", len(r.Application), maxText),
		invalidIf(!(math.Abs(at.Latitude) <= 90 && math.Abs(at.Longitude) <= 180), "location", "latitude must be within 90 degrees and longitude within 180"),
		invalidIf(r.Kind == SDS && len(r.Payload) == 0, "payload", "is mandatory"),
		invalidIf(r.Kind != SDS && len(r.Payload) > 0, "payload", "travels on the media plane for kind %s", r.Kind),
	)
}

// Validate checks a recipient's report on a request of the given kind.
func (r *Report) Validate(kind Kind) error {
	statuses := []Status{Accepted, Rejected, Failed, Delivered, Read}
	if kind.IsFile() {
		statuses = []Status{Accepted, Rejected, Failed, Completed}
	}
	paths := []Via{"", ViaMBMS, ViaHTTP, ViaMedia, ViaSignalling}
	return cmp.Or(
		checkUUID("transaction-id", r.TransactionID),
		invalidIf(!slices.Contains(statuses, r.Status), "status", "must be one of %v for kind %s", statuses, kind),
		invalidIf(!slices.Contains(paths, r.Via), "via", "must be one of %v", paths[1:]),
		checkLength("reason", len(r.Reason), maxText),
		checkLength("sdp", len(r.SDP), maxSDP),
	)
}

// Validate checks that the mandatory elements are present.
func (r *UploadRequest) Validate() error {
	return cmp.Or(
		checkUUID("transaction-id", r.TransactionID),
		invalidIf(r.Access == "", "access", "is mandatory"),
		invalidIf(r.ContentServer == "", "content-server", "is mandatory"),
	)
}
