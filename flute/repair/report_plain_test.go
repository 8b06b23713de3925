package repair

import (
	"bytes"
	"reflect"
	"testing"
)

func FuzzPlainReportsAgreeWithEncodingXML(f *testing.F) {
	usual := Report{ClientID: "id", Name: "a b", SessionID: "192.0.2.1:1", Files: []FileReport{
		{URI: "file:///a", Success: true, MD5: make([]byte, 16), XXH64: []byte{1}, RepairedBytes: 7}, {URI: "file:///b", Success: true},
	}}
	doc := usual.marshalPlain()
	if _, ok := scanPlain(doc); !ok {
		f.Fatalf("a usual report is left to encoding/xml:\n%s", doc)
	}
	f.Add(doc[len(plainStart):], "file:///c", "name")
	f.Add(bytes.Replace(doc[len(plainStart):], []byte("///b"), []byte("///&amp;"), 1), "a&b", "é")
	f.Fuzz(func(t *testing.T, rest []byte, uri, name string) {
		r := usual
		r.Name, r.Files = name, append(r.Files[:2:2], FileReport{URI: uri, Success: true})
		if got, want := r.Marshal(), r.marshalAny(); !bytes.Equal(got, want) {
			t.Errorf("wrote\n%s\nwant\n%s", got, want)
		}
		b := append([]byte(plainStart), rest...)
		if got, ok := scanPlain(b); ok {
			if want, err := parseDocuments(b); err != nil || !reflect.DeepEqual([]Report{got}, want) {
				t.Errorf("read %+v, want %+v, %v", got, want, err)
			}
		}
	})
}
