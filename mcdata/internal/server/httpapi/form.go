package httpapi

import (
	"cmp"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"strings"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

const (
	infoType = "application/vnd.3gpp.mcdata-info+xml"
	maxInfo  = 64 << 10
)

// info is the part of an mcdata-info document that an upload uses.
type info struct {
	RequestType string   `xml:"mcdata-Params>request-type"`
	RequestURI  infoItem `xml:"mcdata-Params>mcdata-request-uri"`
	CallingUser infoItem `xml:"mcdata-Params>mcdata-calling-user-id"`
	Emergency   infoItem `xml:"mcdata-Params>emergency-ind"`
}

// infoItem is a value in the wrapper that the schema gives it, or bare.
type infoItem struct {
	URI     string `xml:"mcdataURI"`
	Boolean string `xml:"mcdataBoolean"`
	Text    string `xml:",chardata"`
}

func (i infoItem) value() string { return strings.TrimSpace(cmp.Or(i.URI, i.Boolean, i.Text)) }

func badForm(format string, args ...any) error {
	return wire.Errorf(wire.Invalid, "mcdata-info", format, args...)
}

// readForm reads the upload form of TS 24.282 10.2.2.1 up to its file, which it
// returns. The mcdata-info part comes first, so that policy applies before storage.
func readForm(body io.Reader, boundary, user string, up *core.UploadData) (io.Reader, error) {
	form := multipart.NewReader(body, boundary)
	part, err := form.NextRawPart()
	if err != nil {
		return nil, badForm("the body is not multipart/mixed with that boundary")
	}
	if mediaType, _, _ := mime.ParseMediaType(part.Header.Get("Content-Type")); mediaType != infoType {
		return nil, badForm("the first part must be %s", infoType)
	}
	if err := readInfo(part, user, up); err != nil {
		return nil, err
	}
	if part, err = form.NextRawPart(); err != nil {
		return nil, wire.Errorf(wire.Invalid, "content", "no file follows the mcdata-info part")
	}
	switch strings.ToLower(part.Header.Get("Content-Transfer-Encoding")) {
	case "", "binary", "8bit", "7bit":
	default:
		return nil, wire.Errorf(wire.Invalid, "content", "the file part must not have a transfer encoding")
	}
	up.Name, up.Type = cmp.Or(up.Name, part.FileName()), cmp.Or(part.Header.Get("Content-Type"), octetStream)
	up.Size, err = number("Content-Length", part.Header.Get("Content-Length"), -1)
	return lastPart{part, form}, err
}

func readInfo(part io.Reader, user string, up *core.UploadData) error {
	text, err := io.ReadAll(io.LimitReader(part, maxInfo+1))
	if err != nil || len(text) > maxInfo {
		return badForm("is cut off, or above %d bytes", maxInfo)
	}
	var doc info
	decoder, err := textenc.NewXMLDecoder(text)
	if err == nil {
		err = decoder.Decode(&doc)
	}
	if err != nil {
		return badForm("%.200s", err)
	}
	if caller := doc.CallingUser.value(); caller != "" && caller != user {
		return wire.Errorf(wire.Forbidden, "mcdata-calling-user-id", "is not the user that the token belongs to")
	}
	switch strings.TrimSpace(doc.RequestType) {
	case "one-to-one-fd":
		up.Group = ""
	case "group-fd":
		if up.Group = doc.RequestURI.value(); up.Group == "" {
			return wire.Errorf(wire.Invalid, "mcdata-request-uri", "is mandatory for group-fd")
		}
	default:
		return wire.Errorf(wire.Invalid, "request-type", "must be one-to-one-fd or group-fd")
	}
	emergency, err := boolean("emergency-ind", doc.Emergency.value())
	up.Emergency = up.Emergency || emergency
	return err
}

// lastPart fails if another part follows, which would be dropped unseen.
type lastPart struct {
	part io.Reader
	form *multipart.Reader
}

func (l lastPart) Read(p []byte) (int, error) {
	n, err := l.part.Read(p)
	if errors.Is(err, io.EOF) {
		if _, next := l.form.NextRawPart(); next == nil {
			return n, wire.Errorf(wire.Invalid, "content", "the form may hold one file")
		}
	}
	return n, err
}
