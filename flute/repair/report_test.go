package repair

import (
	"encoding/xml"
	"reflect"
	"testing"
)

func TestAcknowledgementCarriesFailures(t *testing.T) {
	good := FileReport{URI: "file:///a", Success: true}
	bad := FileReport{URI: "file:///b", XXH64: []byte{1, 2}, Reason: `refused: <"b"> & more`}
	undone := FileReport{URI: good.URI, Reason: "failed: --exec"}
	for name, c := range map[string]struct{ given, want []FileReport }{
		"alone":             {[]FileReport{bad}, []FileReport{bad}},
		"beside a success":  {[]FileReport{bad, good}, []FileReport{good, bad}},
		"after its success": {[]FileReport{good, undone}, []FileReport{good, undone}},
		"cleared":           {[]FileReport{undone, good}, []FileReport{good}},
		"without a reason":  {[]FileReport{good, {URI: "file:///b"}}, []FileReport{good}},
	} {
		r := Report{Type: RAck, ClientID: "id", Name: "pc", SessionID: "192.0.2.1:1", Files: c.given}
		document := r.Marshal()
		r.Files = c.want
		if got, err := ParseReports(ReportType, document); err != nil || !reflect.DeepEqual(got, []Report{r}) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestAFailureIsNoFileURI(t *testing.T) {
	var standard struct {
		Files []string `xml:"receptionAcknowledgement>fileURI"`
	}
	document := Report{Files: []FileReport{{URI: "a", Reason: "refused"}, {URI: "b", Success: true}}}.Marshal()
	if err := xml.Unmarshal(document, &standard); err != nil || !reflect.DeepEqual(standard.Files, []string{"b"}) {
		t.Errorf("a server that knows only the standard reads %q, %v", standard.Files, err)
	}
}
