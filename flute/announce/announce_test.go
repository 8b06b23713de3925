package announce

import (
	"bytes"
	"encoding/xml"
	"io"
	"mime"
	"mime/multipart"
	"net/mail"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var noon = time.Date(2037, 1, 2, 12, 0, 0, 0, time.UTC) // after the 32-bit NTP era

func services() []Service {
	return []Service{{
		ID: "urn:example:maps & more", Class: "urn:example:class", Version: 3, Features: []int{FeatureProfile1a},
		Names: []Name{{"de", "Karten <für> alle"}}, Languages: []string{"de"}, ValidFrom: noon, ValidUntil: noon.Add(48 * time.Hour),
		Sessions: []Session{{
			Name: "Maps", Group: netip.MustParseAddrPort("239.192.0.1:4000"), Source: netip.MustParseAddr("192.0.2.1"),
			TSI: 7, TTL: 1, Start: noon, Stop: noon.Add(time.Hour), Rate: 2_000_000, TMGI: 123869108302929, FEC: fec.Raptor, Redundancy: 40,
			Procedures: repair.Procedures{RepairURIs: []string{"http://192.0.2.1/repair"}, RepairWindow: 20 * time.Millisecond, Base: "http://192.0.2.1"},
		}, {
			Group: netip.MustParseAddrPort("[ff18::1]:4001"), Source: netip.MustParseAddr("2001:db8::1"), TSI: 1<<48 - 1,
		}},
	}, {
		ID: "urn:example:other", Version: 1, Features: []int{FeatureProfile1c},
		Sessions: []Session{{Group: netip.MustParseAddrPort("239.192.0.2:4000")}},
	}}
}

func ourBundle() []byte { return must(Marshal("http://192.0.2.1/sa/", services()...)) }

func TestBundleAsPeopleSaveIt(t *testing.T) {
	text := string(ourBundle())
	for name, variant := range map[string]string{
		"as written": text,
		"gzip":       string(must(Compress(ourBundle(), "sa"))),
		"LF":         strings.ReplaceAll(text, "\r\n", "\n"),
		"padded":     "\ufeff\n" + strings.ReplaceAll(text, "\r\n", " \r\n"),
		"UTF-16":     must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)),
		"no headers": strings.SplitN(text, "\r\n\r\n", 2)[1],
		"unclosed":   strings.TrimSuffix(text, "--\r\n"),
		"folded":     strings.Replace(text, "; boundary", ";\r\n\tboundary", 1),
	} {
		if got, err := Parse([]byte(variant)); err != nil || !reflect.DeepEqual(got, services()) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestBundleIsValidMIMEOfValidFragments(t *testing.T) {
	message := must(mail.ReadMessage(bytes.NewReader(ourBundle())))
	media, params, err := mime.ParseMediaType(message.Header.Get("Content-Type"))
	if err != nil || media != "multipart/related" || params["type"] != envelopeType {
		t.Fatalf("got %s %v, %v", media, params, err)
	}
	parts := multipart.NewReader(message.Body, params["boundary"])
	var envelope envelopeXML
	if err := xml.NewDecoder(must(parts.NextPart())).Decode(&envelope); err != nil || len(envelope.Items) != 10 {
		t.Fatalf("got %+v, %v", envelope, err)
	}
	schemas := map[string]string{usdType: "USD-schema-main.xsd", scheduleType: "Schedule-Description-Main.xsd"}
	for _, item := range envelope.Items {
		part := must(parts.NextPart())
		if part.Header.Get("Content-Location") != item.URI || part.Header.Get("Content-Type") != item.Type {
			t.Errorf("item %+v has the part %v", item, part.Header)
		}
		if item.ValidFrom == "" || item.ValidUntil == "" { // annex L.2.4; the parser of rt-mbms-mw needs them
			t.Errorf("item %+v lacks its validity", item)
		}
		body := must(io.ReadAll(part))
		if n := bytes.Count(body, []byte("<deliveryMethod")); item.Type == usdType && n != 1 {
			t.Errorf("%s has %d delivery methods, and annex L.2.5 allows one", item.URI, n)
		}
		if schema := schemas[item.Type]; schema != "" {
			testenv.ValidateXML(t, "mbms/"+schema, body)
		}
	}
}

func TestSamples(t *testing.T) {
	for name, want := range map[string]string{
		"bootstrap.multipart.seamlessswitching.hls": "238.1.1.111:40101 2051-10-05",
		"bootstrap.multipart.legacy.dash":           "238.1.1.111:40101 2051-08-26",
		"flute-sdp-example.sdp":                     "226.10.40.1:4001 1991-01-20",
	} {
		got, err := Parse(must(os.ReadFile(testenv.Shared(t, "data/announcements/"+name))))
		if err != nil || len(got) != 1 || len(got[0].Sessions) != 1 {
			t.Fatalf("%s: got %+v, %v", name, got, err)
		}
		s := got[0].Sessions[0]
		if s.Group.String()+" "+s.Stop.Format(time.DateOnly) != want {
			t.Errorf("%s: got %+v", name, s)
		}
		if strings.HasPrefix(name, "bootstrap") && (s.TMGI != 269087077 || s.TTL != 127 || got[0].Class == "" || len(got[0].Names) == 0) {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

const looseSDP = `v=0
a=source-filter:incl IN IP4 * 192.0.2.9
a=flute-tsi:3
a=FEC-declaration:0 encoding-id=0
a=FEC-declaration:1 encoding-id=129; instance-id=0
c=IN IP4 239.192.0.5/x
m=audio 5004 RTP/AVP 0
c=IN IP4 stream.example
m=video 4000 FLUTE/UDP 0
b=64
a=FEC:0
m=application 4002/2 flute/udp 0
c=IN IP4 239.192.0.6/4/2
a=flute-tsi: 0
a=FEC-redundancy-level:1 redundancy level=25
`

func TestLooseSDP(t *testing.T) {
	source := netip.MustParseAddr("192.0.2.9")
	want := []Service{{Sessions: []Session{
		{Group: netip.MustParseAddrPort("239.192.0.5:4000"), Source: source, TSI: 3, Rate: 64000},
		{Group: netip.MustParseAddrPort("239.192.0.6:4002"), Source: source, TTL: 4, FEC: fec.SmallBlock, Redundancy: 25},
	}}}
	embedded := `<metadataEnvelope><item metadataURI="a" version="2" contentType="application/sdp"><metadataFragment><![CDATA[` + looseSDP +
		`]]></metadataFragment></item><item metadataURI="a" version="1" contentType="application/sdp"><metadataFragment>old</metadataFragment></item></metadataEnvelope>`
	for _, text := range []string{looseSDP, embedded} {
		if got, err := Parse([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
}

func TestNameCannotAddALine(t *testing.T) {
	s := services()[1].Sessions[0]
	s.Name = "x\r\nm=application 9 FLUTE/UDP 0"
	if got := must(Parse(must(s.SDP())))[0].Sessions; len(got) != 1 || got[0].Group != s.Group {
		t.Errorf("got %+v", got)
	}
}

func TestScheduleOverrides(t *testing.T) {
	parts := strings.SplitN(string(ourBundle()), "</serviceSchedule>", 3) // each session has its own
	text := parts[0] + `<sessionScheduleOverride index="0"><start>2037-01-02T14:00:00+01:00</start><stop>2037-01-02T15:00:00</stop></sessionScheduleOverride></serviceSchedule>` +
		parts[1] + `<sessionScheduleOverride index="0" cancelled="true"/></serviceSchedule>` + parts[2]
	got := must(Parse([]byte(text)))[0].Sessions
	if len(got) != 1 || !got[0].Start.Equal(noon.Add(time.Hour)) || !got[0].Stop.Equal(noon.Add(3*time.Hour)) {
		t.Errorf("got %+v", got)
	}
}

func TestBadAnnouncementsNameTheCause(t *testing.T) {
	for want, text := range map[string]string{
		"neither an SDP nor":  "",
		"<html>":              "<html>Not Found</html>",
		"line 3":              strings.Replace(looseSDP, "tsi:3", "tsi:three", 1),
		"no a=flute-tsi":      strings.Replace(looseSDP, "a=flute-tsi:3\n", "", 1),
		"port is not":         strings.Replace(looseSDP, "4000", "70000", 1),
		"no m= line":          "v=0\nm=audio 5004 RTP/AVP 0\n",
		"more than 4096":      looseSDP + strings.Repeat("m=application 1 FLUTE/UDP 0\n", MaxSessions),
		"lacks the SDP":       strings.Replace(string(ourBundle()), "session-0.sdp\r\n", "other.sdp\r\n", 1),
		"larger than 1677721": string(must(Compress(make([]byte, MaxSize+1), "sa"))),
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func FuzzParseUpdate(f *testing.F) {
	f.Add(envelopeType, []byte(`<metadataEnvelope><item version="2" contentType="`+repair.ProceduresType+`"><metadataFragment>&lt;associatedProcedureDescription/></metadataFragment></item></metadataEnvelope>`))
	f.Add(scheduleType, []byte(`<scheduleDescription><serviceSchedule><fileSchedule><fileURI>a</fileURI><deliveryInfo end="2030-01-01T00:00:00Z"/></fileSchedule></serviceSchedule></scheduleDescription>`))
	f.Fuzz(func(t *testing.T, contentType string, b []byte) {
		if u, err := ParseUpdate(contentType, b); (err != nil || !strings.HasPrefix(mediaType(contentType), "application/mbms-")) && !reflect.DeepEqual(u, Update{}) {
			t.Errorf("got %+v, %v", u, err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(ourBundle())
	f.Add([]byte(looseSDP))
	f.Fuzz(func(t *testing.T, b []byte) {
		services, _ := Parse(b)
		for _, service := range services {
			for _, s := range service.Sessions {
				if again := must(Parse(must(s.SDP())))[0].Sessions[0]; again.Group != s.Group || again.TSI != s.TSI {
					t.Errorf("%+v became %+v", s, again)
				}
			}
		}
	})
}
