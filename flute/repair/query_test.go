package repair

import (
	"errors"
	"reflect"
	"testing"
)

func TestQueryForms(t *testing.T) {
	const raw = "fileURI=http://h/a%2520b%26c%2B%20.txt&Content-MD5=++//&SBN=4&SBN=5-9&SBN=10;ESI=2,7-11&SBN=12;ESI=50+6"
	want := Query{FileURI: "http://h/a%20b&c+ .txt", MD5: []byte{0xfb, 0xef, 0xff}, Terms: []Term{
		{Blocks: Range{4, 4}}, {Blocks: Range{5, 9}},
		{Blocks: Range{10, 10}, ESIs: Ranges([]int{2, 7, 8, 9, 10, 11})},
		{Blocks: Range{12, 12}, From: 50, Count: 6},
	}}
	if got, err := ParseQuery(raw); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got := want.String(); got != raw {
		t.Errorf("got %s", got)
	}
}

func TestOtherClientsQueries(t *testing.T) {
	for raw, want := range map[string]string{
		"fileURI=a+b&SourceSBN=5%3BESI%3D12":                 "fileURI=a%2Bb&SBN=5;ESI=12",
		"fileURI=100%&Content-MD5=ODZiYTU1OTFkZGY2NWY5ODh==": "fileURI=100%25&Content-MD5=ODZiYTU1OTFkZGY2NWY5ODg=",
		"serviceId=urn:x&fdtInstanceId=12&":                  "serviceId=urn:x&fdtInstanceId=12",
	} {
		if got, err := ParseQuery(raw); err != nil || got.String() != want {
			t.Errorf("%s: got %v, %v", raw, got, err)
		}
	}
}

func TestBadQueries(t *testing.T) {
	for _, term := range []string{
		"SBN=", "SBN=-1", "SBN=9-4", "SBN=1-2;ESI=3", "SBN=1;ESI=", "SBN=1;X=2", "SBN=1;ESI=1,2+3",
		"SBN=1;ESI=2+0", "SBN=99999999999999999999", "Content-MD5=!",
	} {
		if _, err := ParseQuery("fileURI=a&" + term); err == nil || errors.Is(err, ErrUnknownArgument) {
			t.Errorf("%s: %v", term, err)
		}
	}
	if _, err := ParseQuery("fileURI=a&size=9"); !errors.Is(err, ErrUnknownArgument) {
		t.Errorf("got %v", err)
	}
}

func FuzzQuery(f *testing.F) {
	f.Add("fileURI=a&Content-MD5=AAAA&SBN=1-2&SBN=3;ESI=1,4-5&SBN=4;ESI=9+2")
	f.Fuzz(func(t *testing.T, raw string) {
		q, err := ParseQuery(raw)
		if err != nil {
			return
		}
		if again, err := ParseQuery(q.String()); err != nil || !reflect.DeepEqual(again, q) {
			t.Errorf("%+v became %+v, %v", q, again, err)
		}
	})
}
