package flute

import (
	"encoding/xml"
	"strings"

	"example.com/flutecast/flute/internal/xmlval"
)

const (
	ownStart = xml.Header + `<FDT-Instance xmlns="` + namespaceMBMS + `" xmlns:sv="` + namespaceVersion + `" xmlns:fc="` + Namespace + `"`
	ownEnd   = "<sv:schemaVersion>4</sv:schemaVersion>" + delimiter + "</FDT-Instance>\n"
)

// scanOwnFDT reads the commonest layout that Marshal writes, and returns nil for any
// other. encoding/xml reads those, and takes longer over a small file's entry than the disk over the file.
func scanOwnFDT(b []byte) *fdtXML {
	if len(b) < len(ownStart) || string(b[:len(ownStart)]) != ownStart {
		return nil
	}
	rest := string(b[len(ownStart):])
	doc := &fdtXML{XMLName: xml.Name{Space: namespaceMBMS, Local: "FDT-Instance"}}
	attrs, ok := make([]xml.Attr, 0, strings.Count(rest, `="`)), false
	if attrs, rest, ok = scanAttributes(attrs, rest, ">\n"); !ok {
		return nil
	}
	for doc.Attrs = attrs; rest != ownEnd; {
		if rest, ok = strings.CutPrefix(rest, "<File"); !ok {
			return nil
		}
		if attrs, rest, ok = scanAttributes(attrs[len(attrs):], rest, ">"+delimiter+delimiter+"</File>\n"); !ok {
			return nil
		}
		doc.Files = append(doc.Files, fileXML{Attrs: attrs})
	}
	return doc
}

// scanAttributes reads up to end. It takes only values that need no decoding.
func scanAttributes(attrs []xml.Attr, text, end string) (_ []xml.Attr, rest string, ok bool) {
	for strings.HasPrefix(text, " ") {
		var a xml.Attr
		if text, ok = strings.CutPrefix(text[1:], "fc:"); ok {
			a.Name.Space = Namespace
		}
		a.Name.Local, text, _ = strings.Cut(text, `="`)
		if a.Value, text, ok = strings.Cut(text, `"`); !ok || !plainName(a.Name.Local) || !xmlval.Plain(a.Value) {
			return nil, "", false
		}
		a.Value = strings.Clone(a.Value) // or one file would keep the whole document in memory
		attrs = append(attrs, a)
	}
	rest, ok = strings.CutPrefix(text, end)
	return attrs, rest, ok
}

func plainName(s string) bool {
	for _, c := range []byte(s) {
		if c != '-' && (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z') {
			return false
		}
	}
	return s != "" && s[0] >= 'A' && s[0] <= 'Z'
}
