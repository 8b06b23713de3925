package flute

import (
	"encoding/xml"
	"reflect"
	"slices"
	"testing"
	"time"
)

func FuzzScanAgreesWithEncodingXML(f *testing.F) {
	doc := FDT{Expires: time.Unix(1e9, 0), Total: 2, Files: []File{{TOI: 1, Location: "file:///a b", XXH64: []byte{1}, Metadata: "1 2 644"}, {TOI: 2}}}.Marshal()
	if scanOwnFDT(doc) == nil {
		f.Fatalf("what Marshal writes is left to encoding/xml:\n%s", doc)
	}
	f.Add(doc[len(ownStart):])
	f.Fuzz(func(t *testing.T, rest []byte) {
		b := append([]byte(ownStart), rest...)
		got, want := scanOwnFDT(b), new(fdtXML)
		if got == nil {
			return
		}
		if err := xml.Unmarshal(b, want); err != nil {
			t.Fatal(err)
		}
		const declarations = 3
		same := func(a, b fileXML) bool { return slices.Equal(a.Attrs, b.Attrs) }
		if !reflect.DeepEqual(got.XMLName, want.XMLName) || !slices.Equal(got.Attrs, want.Attrs[declarations:]) || !slices.EqualFunc(got.Files, want.Files, same) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
