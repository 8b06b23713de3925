package manifest

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"example.com/flutecast/xmb"
)

var base = &url.URL{Scheme: "https", Host: "example.org", Path: "/maps/manifest.json"}

// NTP second 1 of era 1 is 2036-02-07T06:28:17Z (RFC 4330 section 3).
const sample = `{"FileList": [{"fileURL": "north.png", "fileDisplayURL": "http://maps/north.png", "fileSize": 12,
	"fileEarliestFetchTime": 3155673600, "fileLatestFetchTime": 1, "keepUpdatedInterval": 1500,
	"byteRange": true, "ETag": "v1", "fileRepetition": 2, "unknown": []}]}`

func TestParse(t *testing.T) {
	want := xmb.File{
		URL: "https://example.org/maps/north.png", DisplayURL: "http://maps/north.png", Size: 12,
		EarliestFetch: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), LatestFetch: time.Date(2036, 2, 7, 6, 28, 17, 0, time.UTC),
		KeepUpdateInterval: 1.5, ByteRange: true, ETag: "v1", Repetitions: 2,
	}
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	if err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{"clean": sample, "BOM": "\ufeff" + sample, "UTF-16": wide, "lower case": strings.ToLower(sample)} {
		if got, _, err := Parse([]byte(text), base); err != nil || len(got) != 1 || got[0] != want {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		``: "empty", `<html>`: "line 1", `[]`: "must be an object", `{"files": []}`: "FileList: is missing",
		`{"FileList": [{}]}`:                                                  "FileList[0]: fileURL: is missing",
		`{"FileList": [{"file-url": "a"}]}`:                                   "FileList[].file-url: is unknown, and was ignored; did you mean fileURL?",
		`{"FileList": [{"fileURL": "a", "fileSize": -1}]}`:                    "fileSize: is negative",
		`{"FileList": [{"fileURL": "a", "fileLatestFetchTime": 5000000000}]}`: "FileList[0].fileLatestFetchTime",
		`{"FileList": [` + strings.Repeat(`{},`, maxFiles) + `{}]}`:           "limit",
	} {
		if _, _, err := Parse([]byte(text), base); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, b []byte) {
		files, _, _ := Parse(b, base)
		for _, file := range files {
			if !strings.HasPrefix(file.URL, "http") {
				t.Errorf("accepted %q", file.URL)
			}
		}
	})
}
