package flute

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"net/url"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/textenc"
)

const (
	maxFDTBytes   = 16 << 20 // of one instance, before and after decompression
	maxAttribute  = 8 << 10
	maxAlternates = 16
	maxAttributes = 256 // of the root, through which each File looks
	maxBackoff    = time.Hour
)

// fdtXML leaves out the namespaces, because peers use at least five.
type fdtXML struct {
	XMLName xml.Name
	Attrs   []xml.Attr `xml:",any,attr"`
	Base1   []string   `xml:"Base-URL-1"`
	Base2   []string   `xml:"Base-URL-2"`
	Files   []fileXML  `xml:"File"`
	Inline  []struct {
		XMLName xml.Name
		Attrs   []xml.Attr `xml:",any,attr"`
		Text    string     `xml:",chardata"`
	} `xml:"Inline"`
}

type fileXML struct {
	Attrs      []xml.Attr `xml:",any,attr"`
	Alternate1 []string   `xml:"Alternate-Content-Location-1>Alternate-Content-Location"`
	Alternate2 []string   `xml:"Alternate-Content-Location-2>Alternate-Content-Location"`
}

// ParseFDT reads an instance in any namespace and text encoding. now places
// Expires in its NTP era. A fault in one File is left in its Err.
func ParseFDT(b []byte, now time.Time) (FDT, error) {
	doc, err := decodeFDT(b)
	if err != nil {
		return FDT{}, fmt.Errorf("flute: FDT: %w", err)
	}
	root := attributes{own: doc.Attrs}
	expires := root.number("Expires", math.MaxInt64)
	complete := strings.ToLower(root.text("Complete"))
	t := FDT{
		Expires:   fromNTP(uint32(expires), now),
		Complete:  complete == "true" || complete == "1",
		RepairURL: root.text("fc:Repair"),
		Total:     int(max(root.number("fc:Files", math.MaxInt32), 0)),
		Backoff:   time.Duration(min(max(root.number("fc:Backoff", math.MaxInt64), 0), maxBackoff.Milliseconds())) * time.Millisecond,
		Files:     make([]File, 0, len(doc.Files)),
	}
	if root.err != nil {
		return FDT{}, fmt.Errorf("flute: FDT: %w", root.err)
	}
	if expires < 0 {
		return FDT{}, errors.New("flute: FDT has no Expires")
	}
	for _, el := range doc.Files {
		f := parseFile(&attributes{own: el.Attrs, inherited: doc.Attrs})
		f.Alternates = [2][]string{resolve(doc.Base1, el.Alternate1), resolve(doc.Base2, el.Alternate2)}
		t.Files = append(t.Files, f)
	}
	for _, el := range doc.Inline {
		if el.XMLName.Space == Namespace {
			t.Files = append(t.Files, parseInline(el.Attrs, el.Text))
		}
	}
	return t, nil
}

func parseInline(attrs []xml.Attr, text string) File {
	f := parseFile(&attributes{own: attrs})
	data, err := base64.StdEncoding.AppendDecode([]byte{}, []byte(strings.TrimSpace(text)))
	if err != nil && f.Err == nil {
		f.Err = errors.New("fc:Inline is not base64")
	}
	f.Inline, f.ContentLength, f.OTI = data, 0, fec.OTI{}
	return f
}

func decodeFDT(b []byte) (*fdtXML, error) {
	if len(b) > maxFDTBytes {
		return nil, fmt.Errorf("over %d bytes", maxFDTBytes)
	}
	// Each element costs far more parsed than written.
	if bytes.Count(b, []byte("<")) > maxFDTBytes/32 {
		return nil, errors.New("too many elements")
	}
	if doc := scanOwnFDT(b); doc != nil && len(doc.Attrs) < maxAttributes {
		return doc, nil
	}
	d, err := textenc.NewXMLDecoder(b)
	if err != nil {
		return nil, err
	}
	var doc fdtXML
	if err := d.Decode(&doc); errors.Is(err, io.EOF) {
		return nil, errors.New("it has no XML element")
	} else if err != nil {
		return nil, err
	}
	if !strings.EqualFold(doc.XMLName.Local, "FDT-Instance") {
		return nil, fmt.Errorf("root element is %.40q, not FDT-Instance", doc.XMLName.Local)
	}
	if len(doc.Attrs) > maxAttributes {
		return nil, fmt.Errorf("FDT-Instance has over %d attributes", maxAttributes)
	}
	var resolved int64
	costs := [2]int64{baseCost(doc.Base1), baseCost(doc.Base2)}
	for _, el := range doc.Files {
		resolved += int64(len(el.Alternate1))*costs[0] + int64(len(el.Alternate2))*costs[1]
	}
	if resolved > maxFDTBytes {
		return nil, fmt.Errorf("the Base-URLs add over %d bytes to the alternate locations", maxFDTBytes)
	}
	return &doc, nil
}

// baseCost returns the bytes that resolve may add to one location.
func baseCost(bases []string) (cost int64) {
	for _, b := range bases[:min(len(bases), maxAlternates)] {
		cost += int64(len(b)) + 1
	}
	return cost
}

func parseFile(a *attributes) File {
	f := File{
		Location:        a.text("Content-Location"),
		ContentType:     a.text("Content-Type"),
		ContentEncoding: strings.ToLower(a.text("Content-Encoding")),
		ContentLength:   a.number("Content-Length", math.MaxInt64),
		MD5:             a.digest("Content-MD5", md5.Size),
		ETag:            a.text("File-ETag"),
		Stamp:           a.text("fc:Stamp"),
		XXH64:           a.digest("fc:XXH64", 8),
		SHA256:          a.digest("fc:SHA-256", sha256.Size),
		Encryption:      a.text("fc:Encryption"),
		Signature:       a.base64("fc:Signature"),
		Metadata:        a.text("fc:Metadata"),
	}
	if f.ContentEncoding == "identity" || f.ContentEncoding == "null" {
		f.ContentEncoding = ""
	}
	if signed := a.text("fc:Signed"); signed != "" {
		var err error
		if f.SignedAt, err = time.Parse(time.RFC3339Nano, signed); err != nil {
			a.fail("fc:Signed", "is not a time")
		}
	}
	if toi, ok := new(big.Int).SetString(a.text("TOI"), 10); ok && toi.Sign() > 0 && toi.BitLen() <= 112 {
		wide := toi.FillBytes(make([]byte, 16))
		f.TOIHigh, f.TOI = uintBE(wide[:8]), uintBE(wide[8:])
	} else {
		a.fail("TOI", "is not a positive number of at most 112 bits")
	}
	if f.Location == "" {
		a.fail("Content-Location", "is missing")
	}
	f.OTI = parseOTI(a)
	if f.OTI.TransferLength < 0 && f.ContentEncoding == "" {
		f.OTI.TransferLength = f.ContentLength
	}
	f.Err = a.err
	return f
}

func parseOTI(a *attributes) fec.OTI {
	small := func(name string, most int64) int { return int(max(a.number(name, most), 0)) }
	o := fec.OTI{
		ID:             fec.EncodingID(small("FEC-OTI-FEC-Encoding-ID", math.MaxUint8)),
		TransferLength: a.number("Transfer-Length", math.MaxInt64),
		SymbolLength:   small("FEC-OTI-Encoding-Symbol-Length", math.MaxUint16),
		MaxBlockLength: int(min(max(a.number("FEC-OTI-Maximum-Source-Block-Length", math.MaxInt64), 0), math.MaxInt32)),
	}
	if o.TransferLength < 0 {
		o.TransferLength = a.number("FEC-OTI-Transfer-Length", math.MaxInt64)
	}
	switch {
	case o.ID.IsRaptor():
		o.MaxBlockLength = 0
		if info := a.base64("FEC-OTI-Scheme-Specific-Info"); len(info) == 4 {
			setSchemeInfo(&o, info)
		}
	case o.ID.IsReedSolomon():
		o.MaxSymbols = small("FEC-OTI-Max-Number-of-Encoding-Symbols", math.MaxUint16)
		if name := a.text("fc:RS-Dialect"); name != "" {
			o.Dialect, _ = fec.ParseDialect(name) // an unknown one is found by trial
		}
		if o.ID == fec.SmallBlock && a.err == nil {
			a.err = checkInstanceID(uint64(small("FEC-OTI-FEC-Instance-ID", math.MaxUint16)))
		}
	}
	return o
}

// resolve applies each Base-URL to each relative location (TS 26.346 9.3.5.1).
func resolve(bases, locations []string) (urls []string) {
	for _, location := range locations[:min(len(locations), maxAlternates)] {
		ref, err := url.Parse(strings.TrimSpace(location))
		if err != nil || len(location) > maxAttribute {
			continue
		}
		if ref.IsAbs() {
			urls = append(urls, ref.String())
			continue
		}
		for _, b := range bases[:min(len(bases), maxAlternates)] {
			if base, err := url.Parse(strings.TrimSpace(b)); err == nil && len(b) <= maxAttribute {
				urls = append(urls, base.ResolveReference(ref).String())
			}
		}
	}
	return urls[:min(len(urls), maxAlternates)]
}

// attributes reads an element's attributes, and keeps the first fault.
type attributes struct {
	own, inherited []xml.Attr
	err            error
}

func (a *attributes) fail(name, what string) {
	if a.err == nil {
		a.err = fmt.Errorf("%s %s", name, what)
	}
}

// text returns an attribute. The prefix "fc:" selects our namespace.
func (a *attributes) text(name string) string {
	local, ours := strings.CutPrefix(name, "fc:")
	lists := [2][]xml.Attr{a.own}
	if name == "Content-Type" || name == "Content-Encoding" || strings.HasPrefix(name, "FEC-OTI-") {
		lists[1] = a.inherited
	}
	for _, list := range lists {
		for _, attr := range list {
			if len(attr.Name.Local) != len(local) || ours != (attr.Name.Space == Namespace) ||
				!strings.EqualFold(attr.Name.Local, local) {
				continue
			}
			if len(attr.Value) > maxAttribute {
				a.fail(name, fmt.Sprintf("is over %d bytes long", maxAttribute))
				return ""
			}
			return strings.TrimSpace(attr.Value)
		}
	}
	return ""
}

// number returns -1 for an absent attribute.
func (a *attributes) number(name string, most int64) int64 {
	s := a.text(name)
	if s == "" {
		return -1
	}
	v, err := strconv.ParseInt(s, 10, 64)
	if err != nil || v < 0 || v > most {
		a.fail(name, fmt.Sprintf("%.40q is not a number from 0 to %d", s, most))
		return -1
	}
	return v
}

func (a *attributes) base64(name string) []byte {
	s := a.text(name)
	if s == "" {
		return nil
	}
	b, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(s, "="))
	if err != nil {
		a.fail(name, "is not base64")
	}
	return b
}

// digest takes hex or base64, which the length tells apart.
func (a *attributes) digest(name string, size int) []byte {
	if b, err := hex.DecodeString(a.text(name)); err == nil && len(b) == size {
		return b
	}
	b := a.base64(name)
	if b != nil && len(b) != size {
		a.fail(name, fmt.Sprintf("has %d bytes, not %d", len(b), size))
		return nil
	}
	return b
}
