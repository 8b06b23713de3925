package xmb

import (
	"encoding/json"
	"reflect"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"example.com/flutecast/internal/loosejson"
)

func patchSession(current Session, patch []byte) (Session, error) {
	v, err := loosejson.Parse(patch)
	if err != nil {
		return Session{}, err
	}
	body, err := canonicalObject(v)
	if err != nil {
		return Session{}, err
	}
	if err := screenSession(body); err != nil {
		return Session{}, err
	}
	return apply(current, body, false, (*Session).accept)
}

const cleanPatch = `{"session-start": 1900000000, "max-ingest-bitrate": 500, "session-type": "Files", "files-session": {"ingest-mode": "Push"}}`

func TestEverySpellingOfAPatchReadsAlike(t *testing.T) {
	want := Session{Start: 1900000000, MaxIngestBitrate: 500, Type: TypeFiles, Files: &FilesSession{IngestMode: IngestPush}}
	wide, err := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(cleanPatch)
	if err != nil {
		t.Fatal(err)
	}
	for name, patch := range map[string]string{
		"clean": cleanPatch, "BOM and CRLF": "\ufeff" + cleanPatch + "\r\n", "UTF-16": wide,
		"flat, with an alias": `{"session-start": 1.9e9, "max-bitrate": 500, "session-type": "Files", "ingest-mode": "Push"}`,
		"sentences":           `{"session-start": 1900000000.7, "max-ingest-bitrate": 500, "session-type": "Files: of any kind", "ingest-mode": "Push: by PUT"}`,
		"case and spaces":     `{"Session-Start ": "1900000000", "MAX-INGEST-BITRATE": 500, "session-type": " files", "Files-Session": {"Ingest-Mode": "PUSH"}}`,
		"read-only and unknown": `{"id": 7, "session-state": "Session Active", "qoe-reporting-configuration": {}, "fec": "", "header-compression": [],
			"push-url": "http://mine/", ` + cleanPatch[1:],
	} {
		if got, err := patchSession(Session{}, []byte(patch)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestAPatchMergesObjectsAndReplacesLists(t *testing.T) {
	current := Session{Stop: 9, Area: []string{"SAI-1", "SAI-2"}, MC: &MCExtension{QCI: 70, ARPPriority: 9}}
	got, err := patchSession(current, []byte(`{"session-stop": null, "geographical-area": ["SAI-3"], "mc-extension": {"arp-priority-level": 1}}`))
	if want := (Session{Area: []string{"SAI-3"}, MC: &MCExtension{QCI: 70, ARPPriority: 1}}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if current.MC.ARPPriority != 9 {
		t.Error("the patch changed the current value")
	}
}

// Whatever is accepted can be stored, and then means the same.
func FuzzPatchSession(f *testing.F) {
	f.Add([]byte(cleanPatch))
	f.Add([]byte(`{"file-list": [{"file-url": "http://a/b", "file-earliest-fetch-time": "2030-01-01 00:00:00+02:00"}],
		"mc-extension": {"gbr": 1}, "x-delivery": {"tsi": 0, "repair": 0, "carousel": {"mode": "scheduled"}}}`))
	f.Fuzz(func(t *testing.T, patch []byte) {
		first, err := patchSession(Session{}, patch)
		if err != nil {
			return
		}
		stored, err := json.Marshal(first)
		if err != nil {
			t.Fatal(err)
		}
		if second, err := patchSession(first, []byte(`{}`)); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%s became %+v, %v", stored, second, err)
		}
	})
}
