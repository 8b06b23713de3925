package loosejson

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

func parse(t *testing.T, text string) any {
	t.Helper()
	v, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func TestMerge(t *testing.T) {
	for _, tc := range [][3]string{
		{`{"a": 1, "b": 2}`, `{"a": null, "c": 3}`, `{"b": 2, "c": 3}`},
		{`{"a": {"b": 1, "c": 2}}`, `{"a": {"b": null}}`, `{"a": {"c": 2}}`},
		{`{"a": [{"b": 1}]}`, `{"a": [null]}`, `{"a": [null]}`},
		{`{"a": 1}`, `{"a": {"b": {"c": null}}}`, `{"a": {"b": {}}}`},
	} {
		if got := Merge(parse(t, tc[0]), parse(t, tc[1])); !reflect.DeepEqual(got, parse(t, tc[2])) {
			t.Errorf("%s with %s gave %v", tc[0], tc[1], got)
		}
	}
}

func TestATimeNeedsAZone(t *testing.T) {
	want := time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	for _, text := range []string{"2030-01-02T03:04:05Z", "2030-01-02t03:04:05.000z", "2030-01-02 05:04:05+02:00", "2030-01-02T05:04:05+0200"} {
		var got time.Time
		if err := Fill(&got, text); err != nil || !got.Equal(want) {
			t.Errorf("%s gave %v, %v", text, got, err)
		}
	}
	if Fill(new(time.Time), "2030-01-02T03:04:05") == nil {
		t.Error("a time with no zone was accepted")
	}
}

func TestANumberIsNeverNarrowed(t *testing.T) {
	for _, text := range []string{`{"small": 256}`, `{"small": -1}`, `{"signed": 128}`, `{"signed": 1.5}`, `{"real": "NaN"}`, `{"real": 1e999}`} {
		var into struct {
			Small  uint8   `json:"small"`
			Signed int8    `json:"signed"`
			Real   float64 `json:"real"`
		}
		if err := Fill(&into, parse(t, text)); err == nil || !strings.HasPrefix(err.Error(), strings.Split(text, `"`)[1]) {
			t.Errorf("%s gave %+v, %v", text, into, err)
		}
	}
}
