package repair

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/xml"
	"slices"
	"strconv"
	"strings"

	"example.com/flutecast/flute/internal/xmlval"
)

// A tree of small files is acknowledged file by file, and encoding/xml takes longer over
// each than the network over the file. So the commonest layout is written and read directly.
const (
	reportNamespace = "urn:3gpp:metadata:2008:MBMS:receptionreport"

	plainStart = xml.Header + `<receptionReport xmlns="` + reportNamespace + `" xmlns:fc="` + namespace + "\">\n <receptionAcknowledgement>\n"
	plainEnd   = " </receptionAcknowledgement>\n</receptionReport>\n"
	fileStart  = "  <fileURI"
	fileEnd    = "</fileURI>\n"
)

// marshalPlain returns nil for all but an acknowledgement of successes in which nothing needs escaping.
func (r Report) marshalPlain() []byte {
	odd := func(f FileReport) bool { return !f.Success || !xmlval.Plain(f.URI) }
	if r.Type != "" && r.Type != RAck || len(r.Files) == 0 || !xmlval.Plain(r.ClientID+r.SessionID+r.Name) || slices.ContainsFunc(r.Files, odd) {
		return nil
	}
	const usualEntry = 128
	b := append(make([]byte, 0, usualEntry*(len(r.Files)+4)), plainStart...)
	attr := func(name, value string) {
		if value != "" {
			b = append(append(append(b, name...), value...), '"')
		}
	}
	for i := range r.Files {
		f := &r.Files[i]
		b = append(b, fileStart...)
		if attr(` Content-MD5="`, base64.StdEncoding.EncodeToString(f.MD5)); i == 0 {
			attr(` clientId="`, r.ClientID)
			attr(` sessionId="`, r.SessionID)
			attr(` fc:name="`, r.Name)
		}
		if attr(` fc:xxh64="`, hex.EncodeToString(f.XXH64)); f.RepairedBytes != 0 {
			attr(` fc:repairedBytes="`, strconv.FormatInt(f.RepairedBytes, 10))
		}
		b = append(append(append(b, '>'), f.URI...), fileEnd...)
	}
	return append(b, plainEnd...)
}

// scanPlain reads what marshalPlain writes, and reports false for any other layout.
func scanPlain(b []byte) (r Report, ok bool) {
	if len(b) < len(plainStart) || string(b[:len(plainStart)]) != plainStart {
		return r, false
	}
	rest := string(b[len(plainStart):])
	r.Type, r.Files = RAck, make([]FileReport, 0, strings.Count(rest, fileEnd))
	for rest != plainEnd {
		var x fileXML
		var repaired string
		if rest, ok = strings.CutPrefix(rest, fileStart); !ok {
			return r, false
		}
		attr := func(name string, value *string) {
			if after, has := strings.CutPrefix(rest, name); has && ok {
				*value, rest, ok = strings.Cut(after, `"`)
				ok = ok && xmlval.Plain(*value)
			}
		}
		if attr(` Content-MD5="`, &x.MD5); len(r.Files) == 0 {
			attr(` clientId="`, &r.ClientID)
			attr(` sessionId="`, &r.SessionID)
			attr(` fc:name="`, &r.Name)
		}
		attr(` fc:xxh64="`, &x.XXH64)
		attr(` fc:repairedBytes="`, &repaired)
		if !ok || !strings.HasPrefix(rest, ">") {
			return r, false
		}
		if x.URI, rest, ok = strings.Cut(rest[1:], fileEnd); !ok || !xmlval.Plain(x.URI) {
			return r, false
		}
		var numberErr error
		if repaired != "" {
			x.Repaired, numberErr = strconv.ParseInt(repaired, 10, 64)
		}
		f, err := x.report()
		if err != nil || numberErr != nil {
			return r, false
		}
		f.URI = strings.Clone(f.URI) // or one file would keep the whole document in memory
		r.Files = append(r.Files, f)
	}
	r.ClientID, r.SessionID, r.Name = strings.Clone(r.ClientID), strings.Clone(r.SessionID), strings.Clone(r.Name)
	return r, len(r.Files) > 0
}
