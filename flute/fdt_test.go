package flute

import (
	"bytes"
	"fmt"
	"io/fs"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"example.com/flutecast/fec"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func TestFDTRoundTrip(t *testing.T) {
	want := FDT{Expires: epoch.Add(time.Hour), Complete: true, Total: 70, RepairURL: "http://192.0.2.1/a?b&c", Backoff: 20 * time.Millisecond, Files: []File{{
		TOI: 7, Location: `file:///<a & "b">`, ContentType: "text/plain", ContentEncoding: "gzip", ContentLength: 9000,
		OTI: fec.OTI{ID: fec.ReedSolomon, TransferLength: 5000, SymbolLength: 100, MaxBlockLength: 20, MaxSymbols: 30, Dialect: fec.Sequential},
		MD5: bytes.Repeat([]byte{1}, 16), XXH64: bytes.Repeat([]byte{2}, 8), SHA256: bytes.Repeat([]byte{3}, 32),
		ETag: `"v1"`, Alternates: [2][]string{{"http://a.example/x"}, {"http://b.example/x"}},
		Encryption: "age", Signature: []byte("signature"), SignedAt: epoch.Add(1),
	}, {
		TOI: 8, Location: "b", ContentType: defaultType, ContentLength: 5000,
		OTI: fec.OTI{ID: fec.RaptorQ, TransferLength: 5000, SymbolLength: 100, Blocks: 2, SubBlocks: 5, Alignment: 4},
	}}}
	got, err := ParseFDT(want.Marshal(), epoch)
	got.Expires = got.Expires.UTC()
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestDownloadProfileFDT(t *testing.T) {
	doc := string(FDT{Complete: true, Files: []File{
		{TOI: 1, Location: "a", ContentLength: 10, OTI: fec.OTI{TransferLength: 10, SymbolLength: 4, MaxBlockLength: 8}},
	}}.marshal(true))
	root, file, _ := strings.Cut(doc, "<File")
	for _, required := range []string{"Content-Type", "FEC-Encoding-ID", "Maximum-Source-Block-Length", "Encoding-Symbol-Length", "Max-Number-of-Encoding-Symbols"} {
		if !strings.Contains(root, required) || !strings.Contains(file, required) {
			t.Errorf("%s is not on both the root and the file:\n%s", required, doc)
		}
	}
	if strings.Contains(doc, "Transfer-Length") || strings.Contains(doc, "Complete") {
		t.Errorf("has attributes that annex L.4 forbids:\n%s", doc)
	}
}

func TestFDTsOfOtherSenders(t *testing.T) {
	const (
		block  = ` FEC-OTI-Maximum-Source-Block-Length="64"`
		symbol = ` FEC-OTI-Encoding-Symbol-Length="1400"`
		file   = `<File TOI="3" Content-Location="é" Content-Length="5"`
	)
	for name, doc := range map[string]string{
		"values on the root": `<FDT-Instance Expires="1"` + block + symbol + `>` + file + `/></FDT-Instance>`,
		"values split":       `<FDT-Instance xmlns="urn:ietf:params:xml:ns:fdt" Expires="1"` + block + `>` + file + symbol + `/></FDT-Instance>`,
		"File overrides":     `<FDT-Instance Expires="1" FEC-OTI-Encoding-Symbol-Length="9">` + file + block + symbol + `/></FDT-Instance>`,
		"prefixed":           `<f:FDT-Instance xmlns:f="urn:3GPP:metadata:2022:FLUTE:FDT" Expires=" 1 "><f:` + file[1:] + block + symbol + `/></f:FDT-Instance>`,
		"Latin-1, with NULs": `<?xml version="1.0" encoding="iso-8859-1"?><FDT-Instance Expires="1">` + strings.Replace(file, "é", "\xe9", 1) + block + symbol + "/></FDT-Instance>\x00\x00",
		"another's XXH64":    "\ufeff" + `<FDT-Instance xmlns:fc="urn:other" Expires="1">` + file + block + symbol + ` fc:XXH64="x"/></FDT-Instance>`,
	} {
		want := File{TOI: 3, Location: "é", ContentLength: 5, OTI: fec.OTI{TransferLength: 5, SymbolLength: 1400, MaxBlockLength: 64}}
		if got, err := ParseFDT([]byte(doc), epoch); err != nil || len(got.Files) != 1 || !reflect.DeepEqual(got.Files[0], want) {
			t.Errorf("%s: got %+v, %v", name, got.Files, err)
		}
	}
}

func TestFDTFaultsStayWithTheirFile(t *testing.T) {
	doc := `<FDT-Instance Expires="1"><File TOI="0" Content-Location="a"/><File TOI="2"/>
		<File TOI="3" Content-Location="c" Content-Length="-1"/><File TOI="4" Content-Location="d" Content-MD5="AAAA"/>
		<File TOI="18446744073709551617" Content-Location="e"><Alternate-Content-Location-1>
		<Alternate-Content-Location>e</Alternate-Content-Location></Alternate-Content-Location-1></File>
		<Base-URL-1>http://a.example/files/</Base-URL-1></FDT-Instance>`
	got, err := ParseFDT([]byte(doc), epoch)
	if err != nil {
		t.Fatal(err)
	}
	for i, name := range []string{"TOI", "Content-Location", "Content-Length", "Content-MD5"} {
		if err := got.Files[i].Err; err == nil || !strings.HasPrefix(err.Error(), name) {
			t.Errorf("file %d: error %v does not name %s", i, err, name)
		}
	}
	if f := got.Files[4]; f.Err != nil || f.TOI != 1 || f.TOIHigh != 1 || f.Alternates[0][0] != "http://a.example/files/e" {
		t.Errorf("the good file is %+v", f)
	}
}

// The example of RFC 6726 section 3.3.
func TestExpiresCrossesTheNTPEra(t *testing.T) {
	now := time.Unix(4294944000-ntpEpochOffset, 0)
	got, err := ParseFDT([]byte(`<FDT-Instance Expires="149504"/>`), now)
	if err != nil || got.Expires.Sub(now) != 48*time.Hour {
		t.Fatalf("expires in %v, %v", got.Expires.Sub(now), err)
	}
}

func TestAnEmptyFDTIsNamed(t *testing.T) {
	if _, err := ParseFDT(nil, epoch); err == nil || !strings.Contains(err.Error(), "no XML element") {
		t.Errorf("got %v", err)
	}
}

// Each File inherits from the root, so a small document can cost their product.
func TestFDTCostStaysNearItsSize(t *testing.T) {
	var attributes strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&attributes, ` a%d=""`, i)
	}
	base := "<Base-URL-1>http://h/" + strings.Repeat("x", 8000) + "/</Base-URL-1>"
	file := `<File TOI="1" Content-Location="a"><Alternate-Content-Location-1><Alternate-Content-Location>a` +
		`</Alternate-Content-Location></Alternate-Content-Location-1></File>`
	for words, doc := range map[string]string{
		"attributes":          `<FDT-Instance Expires="1"` + attributes.String() + `>` + fileA + `</FDT-Instance>`,
		"alternate locations": tableWith(strings.Repeat(file, 1000) + strings.Repeat(base, maxAlternates)),
	} {
		if _, err := ParseFDT([]byte(doc), epoch); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("too many %s gave %v", words, err)
		}
	}
}

func FuzzParseFDT(f *testing.F) {
	f.Add(FDT{Files: []File{{TOI: 1, Location: "a", OTI: fec.OTI{ID: fec.Raptor, SymbolLength: 4}}}}.Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		doc, _ := ParseFDT(b, epoch)
		for _, file := range doc.Files {
			if file.Err == nil && (file.TOI|file.TOIHigh == 0 || file.Location == "" || file.ContentLength < -1) {
				t.Fatalf("accepted %+v", file)
			}
		}
	})
}

func TestLocationPath(t *testing.T) {
	for location, want := range map[string]string{
		"file:///a/b%20c.txt":      "a/b c.txt",
		"FILE:/a":                  "a",
		"file://a.txt":             "a.txt",
		"file:///100%.txt":         "100%.txt",
		"file:///a#b?c":            "a#b?c",
		"file:///%2525":            "%25",
		"http://host:80/x/y?sig=1": "x/y",
		"/etc//./passwd":           "etc/passwd",
		"urn:x:y":                  "urn:x:y",
		"../a":                     "",
		"file:///a/%2e%2e/%2E./b":  "",
		"a%2F..%2F..%2Fb":          "",
		"a%00b":                    "",
		"http://host":              "",
		"file:///dir/":             "",
		strings.Repeat("n", 256):   "",
	} {
		if got, err := LocationPath(location); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v; want %q", location, got, err, want)
		}
	}
}

func FuzzLocation(f *testing.F) {
	f.Add("dir/地図 #1 100%?.txt")
	f.Add("file:///a/%2e%2e/b")
	f.Fuzz(func(t *testing.T, s string) {
		path, err := LocationPath(s)
		if err != nil {
			return
		}
		if utf8.ValidString(path) && !fs.ValidPath(path) {
			t.Fatalf("%q leads to %q", s, path)
		}
		if back, err := LocationPath(FileLocation(path)); back != path {
			t.Fatalf("%q came back as %q, %v", path, back, err)
		}
	})
}
