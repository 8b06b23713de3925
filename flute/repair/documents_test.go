package repair

import (
	"math/rand/v2"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

var procedures = Procedures{
	RepairURIs: []string{"http://h/repair?a=1&b=2"}, RepairWindow: 20 * time.Millisecond,
	ReportURIs: []string{"http://h/report"}, ReportOffset: time.Second, ReportWindow: 2500 * time.Millisecond,
	ReportType: StaRAll, SamplePercentage: 12.5, ForceTimeIndependence: true,
	BroadcastRepair: "http://h/again.sdp", Base: "http://h",
}

func report(kind Kind) Report {
	return Report{Type: kind, ClientID: "c1", Name: `lab <"7">`, SessionID: "192.0.2.1:5", Files: []FileReport{
		{URI: "file:///a%20b&c", MD5: []byte("0123456789abcdef"), XXH64: []byte("01234567"), Success: true, RepairedBytes: 99},
		{URI: "file:///lost", ReceivedSymbols: []int{3, 0}, TotalSymbols: []int{10, 9}},
	}}
}

func sample(t *testing.T, name string) []byte {
	t.Helper()
	b, err := os.ReadFile(testenv.Shared(t, "data/announcements/"+name))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestProceduresKeepFractionsForUsAndRoundUpForOthers(t *testing.T) {
	document := procedures.Marshal()
	if got, err := ParseProcedures(document); err != nil || !reflect.DeepEqual(got, procedures) {
		t.Errorf("got %+v, %v", got, err)
	}
	if !strings.Contains(string(document), `<postFileRepair offsetTime="0" randomTimePeriod="1">`) {
		t.Errorf("got %s", document)
	}
	testenv.ValidateXML(t, "mbms/associatedprocedure.xsd", document)
}

func TestProcedureSamples(t *testing.T) {
	p, err := ParseProcedures(sample(t, "adp.xml"))
	if err != nil || len(p.RepairURIs) != 3 || p.RepairOffset != 5*time.Second || p.ReportWindow != 10*time.Second || p.ReportType != StaRAll {
		t.Errorf("got %+v, %v", p, err)
	}
	p, err = ParseProcedures(sample(t, "apd-example.xml"))
	if err != nil || len(p.RepairURIs) != 1 || p.RepairWindow != 2*time.Second || p.ReportURIs != nil {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestBadProcedureTimeIsNamed(t *testing.T) {
	for _, value := range []string{"soon", "-1", "NaN", "1e30"} {
		_, err := ParseProcedures([]byte(`<associatedProcedureDescription><postFileRepair offsetTime="` + value + `"/></associatedProcedureDescription>`))
		if err == nil || !strings.Contains(err.Error(), "offsetTime") {
			t.Errorf("%s: %v", value, err)
		}
	}
}

func TestBackoffAndSamplingAreUniform(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var tenths [10]int
	sampled := 0
	for range 10000 {
		tenths[(Backoff(5*time.Second, 10*time.Second, rng)-5*time.Second)/time.Second]++
		if procedures.Sampled(rng) {
			sampled++
		}
	}
	for _, n := range tenths {
		if n < 900 || n > 1100 {
			t.Errorf("back-off: %v", tenths)
		}
	}
	if sampled < 1150 || sampled > 1350 {
		t.Errorf("%d of 10000 sampled at 12.5%%", sampled)
	}
	none, err := ParseProcedures(Procedures{ReportURIs: []string{"x"}, ReportType: StaR, SamplePercentage: -1}.Marshal())
	if err != nil || none.Sampled(rng) {
		t.Errorf("got %+v, %v", none, err)
	}
}

func TestReportListsWhatItsKindShould(t *testing.T) {
	for kind, files := range map[Kind]int{RAck: 1, StaR: 1, StaRAll: 2, StaROnly: 0} {
		t.Run(string(kind), func(t *testing.T) {
			want := report(kind)
			document := want.Marshal()
			want.Files = append([]FileReport(nil), want.Files[:files]...)
			if got, err := ParseReports(ReportType, document); err != nil || !reflect.DeepEqual(got, []Report{want}) {
				t.Errorf("got %+v, %v", got, err)
			}
			testenv.ValidateXML(t, "mbms/TS26346_ReceptionReport.xsd", document)
		})
	}
}

func TestReportSample(t *testing.T) {
	got, err := ParseReports("", sample(t, "receptionreport.xml"))
	if err != nil || len(got) != 2 {
		t.Fatalf("got %+v, %v", got, err)
	}
	if got[0].Type != RAck || len(got[0].Files) != 3 || !got[0].Files[2].Success {
		t.Errorf("got %+v", got[0])
	}
	if want := (Report{Type: StaROnly, ClientID: "clientID", ServiceID: "serviceID", SessionID: "10.50.65.30:5050"}); !reflect.DeepEqual(got[1], want) {
		t.Errorf("got %+v", got[1])
	}
}

func TestMultipartReports(t *testing.T) {
	part := "--b\r\nContent-Type: text/xml\r\n\r\n" + string(report(StaRAll).Marshal()) + "\r\n"
	if got, err := ParseReports("multipart/mixed; boundary=b", []byte(part+part+"--b--\r\n")); err != nil || len(got) != 2 {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, body := range []string{"", "text", "<html/>", "<receptionReport>"} {
		if _, err := ParseReports(ReportType, []byte(body)); err == nil {
			t.Errorf("%q was accepted", body)
		}
	}
}

func FuzzProcedures(f *testing.F) {
	f.Add(procedures.Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, err := ParseProcedures(b); err == nil {
			if _, err := ParseProcedures(p.Marshal()); err != nil || Backoff(p.RepairOffset, p.RepairWindow, nil) < 0 {
				t.Errorf("%+v: %v", p, err)
			}
		}
	})
}

func FuzzReports(f *testing.F) {
	f.Add(ReportType, report(StaRAll).Marshal())
	f.Add("multipart/mixed; boundary=b", []byte("--b\r\n\r\n"+string(report(RAck).Marshal())+"\r\n--b--"))
	f.Fuzz(func(t *testing.T, contentType string, b []byte) {
		reports, _ := ParseReports(contentType, b)
		for _, r := range reports {
			if again, err := ParseReports(ReportType, r.Marshal()); err != nil || len(again) != 1 || again[0].Type != r.Type {
				t.Errorf("%+v became %+v, %v", r, again, err)
			}
		}
	})
}
