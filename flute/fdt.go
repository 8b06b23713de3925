package flute

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/xml"
	"strconv"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute/internal/xmlval"
)

// FDT is one instance of a File Delivery Table.
type FDT struct {
	Expires  time.Time // after which packets may not be read by it
	Complete bool      // no later instance will add a file
	Files    []File    // in the order of the document

	// Extensions in [Namespace].
	RepairURL string        // base URL of the sender's repair and report service
	Backoff   time.Duration // window over which receivers spread their requests
	Total     int           // files in the whole transfer, over all instances; 0 if not known
}

// File describes one transport object.
type File struct {
	TOI, TOIHigh    uint64      // the low 64 and the high 48 bits
	Location        string      // Content-Location; see [LocationPath]
	ContentType     string      // a media type
	ContentEncoding string      // such as gzip; empty is none
	ContentLength   int64       // -1 if not given
	OTI             fec.OTI     // TransferLength is -1, and SymbolLength 0, if not given
	MD5             []byte      // senders differ on whether it covers the encoded bytes
	ETag            string      // File-ETag; a Sender drops a weak one
	Alternates      [2][]string // Alternate-Content-Location-1 and -2, resolved

	// Extensions in [Namespace]. The digests cover the content after
	// ContentEncoding is undone, and before Encryption is.
	XXH64, SHA256 []byte
	Encryption    string    // names the method; empty is none
	Signature     []byte    // over the location, length, SHA256, SignedAt and Encryption
	SignedAt      time.Time // orders the signed versions of a location
	Metadata      string    // its mode and time, in Flutecast's own form

	// Inline, if set, makes this no file but a message to Flutecast receivers. It
	// travels within the FDT, as an element that others skip, and its TOI has no packets.
	Inline []byte

	// Stamp, which a large file may have, names its version before its digests are
	// known. Its sender can then tell more of it than the FDT does; see [File.Unhashed].
	Stamp string

	// Err says why a parsed entry cannot be used. The other entries still can.
	Err error
}

// Unhashed reports whether the file's digests are still to come. It must not be
// published before they have, and a [Sender] puts it in no FDT until then.
func (f *File) Unhashed() bool {
	return f.Stamp != "" && f.XXH64 == nil && f.SHA256 == nil && f.MD5 == nil
}

const (
	namespaceMBMS    = "urn:IETF:metadata:2005:FLUTE:FDT"
	namespace2012    = "urn:3GPP:metadata:2012:MBMS:FLUTE:FDT"
	namespaceVersion = "urn:3gpp:metadata:2009:MBMS:schemaVersion"
	delimiter        = "<sv:delimiter>0</sv:delimiter>"
	defaultType      = "application/octet-stream"
)

// Marshal returns the instance as XML that is valid under TS 26.346 clause 7.2.10.
func (t FDT) Marshal() []byte { return t.marshal(false) }

// marshal can also keep to the download profile (TS 26.346 L.4), which wants
// the FEC values on the root and forbids Transfer-Length.
func (t FDT) marshal(mbms bool) []byte {
	const usualEntry = 600
	var w xmlWriter
	w.Grow(usualEntry * (len(t.Files) + 1))
	w.WriteString(xml.Header + `<FDT-Instance xmlns="` + namespaceMBMS + `" xmlns:sv="` + namespaceVersion + `"`)
	for i := range t.Files {
		if f := &t.Files[i]; f.ETag != "" || len(f.Alternates[0])+len(f.Alternates[1]) > 0 {
			w.attr("xmlns:mbms2012", namespace2012)
			break
		}
	}
	w.attr("xmlns:fc", Namespace)
	w.number("Expires", int64(toNTP(t.Expires)))
	if t.Complete && !mbms {
		w.attr("Complete", "true")
	}
	if mbms && len(t.Files) > 0 {
		w.attr("Content-Type", contentType(&t.Files[0]))
		w.WriteString(fecAttributes(t.Files[0].OTI, mbms))
	}
	if t.RepairURL != "" {
		w.attr("fc:Repair", t.RepairURL)
		w.number("fc:Backoff", t.Backoff.Milliseconds())
	}
	if t.Total > 0 {
		w.number("fc:Files", int64(t.Total))
	}
	w.WriteString(">\n")
	for i := range t.Files {
		if f := &t.Files[i]; f.Inline == nil {
			w.file(f, mbms)
		}
	}
	w.WriteString("<sv:schemaVersion>4</sv:schemaVersion>" + delimiter)
	for i := range t.Files {
		if f := &t.Files[i]; f.Inline != nil {
			w.inline(f)
		}
	}
	w.WriteString("</FDT-Instance>\n")
	return w.Bytes()
}

func contentType(f *File) string {
	if f.ContentType == "" {
		return defaultType
	}
	return f.ContentType
}

type xmlWriter struct{ bytes.Buffer }

// file repeats what the root has, since GPAC and rt-libflute look for some values only here.
func (w *xmlWriter) file(f *File, mbms bool) {
	w.WriteString("<File")
	w.attr("TOI", strconv.FormatUint(f.TOI, 10))
	w.attr("Content-Location", f.Location)
	w.number("Content-Length", f.ContentLength)
	if !mbms {
		w.number("Transfer-Length", f.OTI.TransferLength)
	}
	w.attr("Content-Type", contentType(f))
	w.attr("Content-Encoding", f.ContentEncoding)
	w.attr("Content-MD5", base64.StdEncoding.EncodeToString(f.MD5))
	w.WriteString(fecAttributes(f.OTI, mbms))
	w.attr("mbms2012:File-ETag", f.ETag)
	if f.OTI.ID.IsReedSolomon() && f.OTI.Dialect != 0 {
		w.attr("fc:RS-Dialect", f.OTI.Dialect.String())
	}
	w.extensions(f)
	w.WriteString(">" + delimiter)
	for i, urls := range f.Alternates {
		w.alternates("mbms2012:Alternate-Content-Location-"+strconv.Itoa(i+1), urls)
	}
	w.WriteString(delimiter + "</File>\n")
}

func (w *xmlWriter) inline(f *File) {
	w.WriteString("<fc:Inline")
	w.attr("TOI", strconv.FormatUint(f.TOI, 10))
	w.attr("Content-Location", f.Location)
	w.extensions(f)
	w.WriteString(">" + base64.StdEncoding.EncodeToString(f.Inline) + "</fc:Inline>\n")
}

func (w *xmlWriter) extensions(f *File) {
	w.attr("fc:XXH64", hex.EncodeToString(f.XXH64))
	w.attr("fc:SHA-256", hex.EncodeToString(f.SHA256))
	w.attr("fc:Encryption", f.Encryption)
	if len(f.Signature) > 0 {
		w.attr("fc:Signed", f.SignedAt.UTC().Format(time.RFC3339Nano))
		w.attr("fc:Signature", base64.StdEncoding.EncodeToString(f.Signature))
	}
	w.attr("fc:Metadata", f.Metadata)
	w.attr("fc:Stamp", f.Stamp)
}

func (w *xmlWriter) alternates(element string, urls []string) {
	if len(urls) == 0 {
		return
	}
	w.WriteString("<" + element + ">")
	for _, u := range urls {
		w.WriteString("<mbms2012:Alternate-Content-Location>")
		w.text(u)
		w.WriteString("</mbms2012:Alternate-Content-Location>")
	}
	w.WriteString("</" + element + ">")
}

func fecAttributes(o fec.OTI, mbms bool) string {
	if o.SymbolLength == 0 {
		return ""
	}
	var w xmlWriter
	w.Grow(256)
	w.number("FEC-OTI-FEC-Encoding-ID", int64(o.ID))
	if o.ID == fec.SmallBlock {
		w.number("FEC-OTI-FEC-Instance-ID", 0)
	}
	b, n := o.MaxBlockLength, o.MaxSymbols
	if o.ID.IsRaptor() {
		n = o.MaxESI()
		if o.TransferLength > 0 {
			b = o.Partition().K(0)
		}
	}
	w.number("FEC-OTI-Maximum-Source-Block-Length", int64(max(b, 1)))
	w.number("FEC-OTI-Encoding-Symbol-Length", int64(o.SymbolLength))
	if mbms || o.ID.IsReedSolomon() {
		w.number("FEC-OTI-Max-Number-of-Encoding-Symbols", int64(max(n, b, 1)))
	}
	if o.ID.IsRaptor() {
		w.attr("FEC-OTI-Scheme-Specific-Info", base64.StdEncoding.EncodeToString(schemeInfo(o)))
	}
	return w.String()
}

// attr writes an attribute, unless it is empty.
func (w *xmlWriter) attr(name, value string) {
	if value == "" {
		return
	}
	w.WriteByte(' ')
	w.WriteString(name)
	w.WriteString(`="`)
	w.text(value)
	w.WriteByte('"')
}

// number writes an attribute, unless it is negative.
func (w *xmlWriter) number(name string, value int64) {
	if value >= 0 {
		w.attr(name, strconv.FormatInt(value, 10))
	}
}

func (w *xmlWriter) text(s string) {
	if xmlval.Plain(s) {
		w.WriteString(s)
	} else {
		_ = xml.EscapeText(&w.Buffer, []byte(s)) // a Buffer does not fail
	}
}
