package bmsc_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"mime"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/xmb"
)

func (r *rig) announcement(s xmb.Session) announce.Service {
	anyone := &xmb.Client{URL: r.URL, HTTP: r.HTTP}
	return must(announce.Parse(must(anyone.Announcement(r.ctx, s.Files.SAFileURL))))[0]
}

func (r *rig) procedures(s xmb.Session) repair.Procedures {
	return r.announcement(s).Sessions[0].Procedures
}

func (r *rig) catalog(s xmb.Session) flute.FDT {
	_, fdt, _ := r.do("GET", r.procedures(s).Base+"/fdt", "", "Authorization", "")
	return must(flute.ParseFDT([]byte(fdt), time.Now()))
}

func (r *rig) report(s xmb.Session, receiver, location string) {
	r.Helper()
	report := repair.Report{ClientID: receiver, Files: []repair.FileReport{{URI: location, Success: true}}}
	if status, reply, _ := r.do("POST", r.procedures(s).ReportURIs[0], string(report.Marshal()), "Authorization", ""); status/100 != 2 {
		r.Fatalf("report: %d %s", status, reply)
	}
}

func TestRepetitionSendsFreshSymbols(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession(`, "x-delivery": {"fec": "rs", "repair": 50}`)
	air := r.tap(s.Delivery.Group)
	const source = 10
	r.ok(r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: "thrice", Body: bytes.NewReader(noise(1, source*1408)), Repetitions: 3}))
	equal(t, "transmission-size", r.await(xmb.FileReadyForTransmission, "thrice")["transmission-size"], fmt.Sprint(15*1408))
	r.await(xmb.FileSuccessfullySent, "thrice")
	air.find("thrice", func(h *heard) bool { return len(h.copies) >= source+3*source/2 })
	equal(t, "rounds", r.console.Status("*").Sessions[0].Files[0].Round, 3)
}

func TestCarouselServesALateListenerUntilItIsSwitchedOff(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession(`, "x-delivery": {"fec": "none", "carousel": {"interval": 0.02}}`)
	r.push(s, "round", []byte("round"))
	r.await(xmb.FileSuccessfullySent, "round")
	r.tap(s.Delivery.Group).expect("round", []byte("round"))
	equal(t, "going round", r.statuses(s), "round=transmitting")
	r.patch(s, `{"x-delivery": {"carousel": null}}`)
	equal(t, "switched off", r.statuses(s), "round=sent")
}

// The bulk files would take far longer than the test may.
func TestUrgentAndSmallFilesGoFirst(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.LinkRate = 4e6 })
	endless := xmb.Upload{Name: "bulk", Repetitions: 1000}
	bulk := r.pushSession(`, "mc-extension": {"arp-priority-level": 5}`)
	endless.Body = bytes.NewReader(noise(1, 2<<20))
	r.ok(r.Push(r.ctx, bulk.Files.PushURL, endless))
	r.await(xmb.FileDownloadStarted, "bulk")

	r.push(bulk, "small", noise(2, 2000))
	r.await(xmb.FileSuccessfullySent, "small")

	lesser := r.pushSession(`, "mc-extension": {"arp-priority-level": 9}`)
	r.push(lesser, "raised", noise(3, 50_000))
	r.patch(lesser, `{"mc-extension": {"arp-priority-level": 1}}`)
	r.await(xmb.FileSuccessfullySent, "raised")

	r.ok(r.Push(r.ctx, bulk.Files.PushURL, xmb.Upload{Name: "patient", Body: strings.NewReader("p"), Priority: -1}))
	r.ok(r.Push(r.ctx, bulk.Files.PushURL, xmb.Upload{Name: "urgent", Body: bytes.NewReader(noise(4, 50_000)), Priority: 1}))
	r.await(xmb.FileSuccessfullySent, "urgent")
	equal(t, "files", r.statuses(bulk), "bulk=transmitting small=sent patient=prepared urgent=sent")
	packets := func() int64 { return r.console.Status("*").Sessions[0].Counters.Packets }
	before := packets()
	r.until("the bulk file goes on", func() bool { return packets() > before+10 })
}

func TestMaxIngestBitrateCountsPayloadAlone(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	// Each symbol of 1408 bytes has 16 of ALC header, and 42 of UDP, IP and Ethernet.
	for i, repair := range []float64{0, 50} {
		r.pushSession(fmt.Sprintf(`, "max-ingest-bitrate": 1408, "x-delivery": {"repair": %g}`, repair))
		got, want := float64(r.console.Status("*").Sessions[i].Rate), 1466e3*(1+repair/100)
		if got < want || got > want*1.01 {
			t.Errorf("with %g%% repair the wire rate is %.0f, want %.0f", repair, got, want)
		}
	}
}

func TestTheWireRateFollowsTheFilesOverhead(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.ExpectLoss = 0.05 })
	s := r.session(`{"ingest-mode": "Push", "max-ingest-bitrate": 1000}`)
	rate := func() int64 { return r.console.Status("*").Sessions[0].Rate }
	typical := rate()
	r.push(s, "a", noise(1, 1_000_000))
	symbols := must(strconv.ParseInt(r.await(xmb.FileReadyForTransmission, "/a")["transmission-size"], 10, 64)) / 1408
	equal(t, "for a million bytes in eight seconds", rate(), symbols*1466)
	r.push(s, "a", []byte("tiny"))
	equal(t, "for a tiny file, in kbit/s", (rate()+999)/1000*1000, r.announcement(s).Sessions[0].Rate)
	r.ok(r.Cancel(r.ctx, s.Files.PushURL, "a"))
	equal(t, "with no file", rate(), typical)
}

func TestAnnouncementFollowsTheSessionOntoANewGroup(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	channel := r.tap(r.cfg.AnnouncementGroup.String())
	onChannel := func(group string) {
		channel.find(".gzip", func(h *heard) bool {
			services, err := announce.Parse(h.content)
			return err == nil && services[0].Sessions[0].Group.String() == group
		})
	}
	service := must(r.PatchService(r.ctx, r.service, xmb.Service{Names: []string{"Maps <&>"}, Languages: []string{"en"}}))
	s := r.pushSession(`, "x-delivery": {"fec": "none", "carousel": {"interval": 0.02}}`)
	first := r.announcement(s)
	_, bundle, header := r.do("GET", s.Files.SAFileURL, "")
	_, params, err := mime.ParseMediaType(header.Get("Content-Type"))
	r.ok(err)
	envelope := must(multipart.NewReader(strings.NewReader(bundle), params["boundary"]).NextPart())
	equal(t, "first part", envelope.Header.Get("Content-Type"), "application/mbms-envelope+xml")
	equal(t, "service", fmt.Sprint(first.ID, first.Names), fmt.Sprint(service.ServiceID, []announce.Name{{Lang: "en", Text: "Maps <&>"}}))
	equal(t, "channel", fmt.Sprint(first.Sessions[0].Group, first.Sessions[0].TSI), fmt.Sprint(s.Delivery.Group, " ", *s.Delivery.TSI))
	onChannel(s.Delivery.Group)
	r.push(s, "a", []byte("a"))
	before := r.tap(s.Delivery.Group).expect("a", []byte("a"))
	equal(t, "version after an idle patch", r.announcement(r.patch(s, `{}`)).Version, first.Version)

	group := testenv.Group(t).String()
	s = r.patch(s, `{"x-delivery": {"group": %q, "tsi": 70000}}`, group)
	r.await(xmb.ServiceAnnouncementChange, "")
	equal(t, "version", r.announcement(s).Version, first.Version+1)
	equal(t, "TSI", r.announcement(s).Sessions[0].TSI, 70000)
	onChannel(group)
	if r.tap(group).expect("a", []byte("a")).TOI <= before.TOI {
		t.Error("a TOI was used again")
	}

	must(r.PatchService(r.ctx, r.service, xmb.Service{AnnouncementMode: xmb.AnnounceProvider}))
	r.until("the channel is empty", func() bool { return len(must(os.ReadDir(filepath.Join(r.cfg.Dir, "sach")))) == 0 })
}

func TestRepairIsPerSessionAndOutlastsTheStop(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, other := r.pushSession(""), r.pushSession("")
	r.push(s, "a b", []byte("0123456789"))
	r.await(xmb.FileSuccessfullySent, "a%20b")
	base := r.procedures(s).Base
	r.patch(s, `{"session-stop": NOW}`)
	for url, want := range map[string]int{
		base: http.StatusPartialContent, r.procedures(other).Base: http.StatusNotFound, base + "x": http.StatusNotFound,
		strings.Replace(strings.TrimSuffix(s.Files.PushURL, "/"), "/push/", "/sessions/", 1): http.StatusNotFound,
	} {
		status, body, _ := r.do("GET", url+"/files/a%20b", "", "Range", "bytes=2-4", "Authorization", "")
		equal(t, url, status, want)
		equal(t, "has the bytes", body == "234", want == http.StatusPartialContent)
	}
}

func TestReports(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, other := r.pushSession(""), r.pushSession("")
	r.push(s, "a", []byte("a"))
	for _, receiver := range []string{"one", "two", "one"} {
		r.report(s, receiver, "file:///a")
	}
	r.report(other, "three", "file:///a")
	r.await(xmb.ReceptionReportsAvailable, fmt.Sprint(":", s.ID))
	r.close()
	r.open()

	reports := must(r.Reports(r.ctx, r.service, s.ID, ""))
	equal(t, "the session's", len(reports), 3)
	equal(t, "the service's, after a cursor", len(must(r.Reports(r.ctx, r.service, 0, reports[0].ID))), 3)
	equal(t, "second receiver", must(repair.ParseReports("", []byte(reports[1].Content)))[0].ClientID, "two")
	status, _, _ := r.do("GET", reports[1].URL, "")
	equal(t, "report-url", status, http.StatusOK)
	confirmed := func() int { return r.console.Status("alice").Sessions[0].Files[0].Confirmed }
	equal(t, "receivers", confirmed(), 2)
	r.push(s, "a", []byte("changed"))
	equal(t, "receivers of a new version", confirmed(), 0)
}

func testARestartCarriesOn(t *testing.T, on buckettest.BackEnd) {
	r := rigOn(t, on)
	s := r.pushSession("")
	air := r.tap(s.Delivery.Group)
	r.push(s, "sent", []byte("sent"))
	r.await(xmb.FileSuccessfullySent, "sent")
	sent := air.expect("sent", []byte("sent"))
	r.push(s, "cancelled", []byte("cancelled"))
	cancelled := air.expect("cancelled", []byte("cancelled"))
	r.ok(r.Cancel(r.ctx, s.Files.PushURL, "cancelled"))
	r.patch(s, `{"session-start": %d}`, time.Now().Unix()+600)
	r.push(s, "staged", []byte("staged"))
	_, before, _ := r.do("GET", r.sessionURL(s), "")
	version := r.announcement(s).Version

	if _, err := bmsc.Open(r.ctx, r.cfg); err == nil {
		t.Fatal("a second server opened the folder")
	}
	r.close()
	r.ok(os.WriteFile(filepath.Join(r.cfg.Dir, "spool", "unrecorded.file"), []byte("x"), 0o600))
	keys := t.TempDir()
	r.ok(trust.Generate(keys))
	r.cfg.SigningKey = filepath.Join(keys, "sign.key")
	r.open()

	_, after, _ := r.do("GET", r.sessionURL(s), "")
	equal(t, "the session", after, before)
	equal(t, "the announcement's version", r.announcement(s).Version, version)
	r.until("the files are on offer", func() bool {
		status, _ := r.repair(s, "sent")
		return status == http.StatusOK && r.statuses(s) == "sent=sent staged=prepared"
	})
	equal(t, "spooled", r.spooled(), 2)
	equal(t, "TOI on offer for repair", r.catalog(s).Files[0].TOI, sent.TOI)
	r.await(xmb.FileReadyForTransmission, "staged")

	r.patch(s, `{"session-start": NOW}`)
	r.push(s, "new", []byte("new"))
	for _, name := range []string{"staged", "new"} {
		f, sum := air.expect(name, []byte(name)), sha256.Sum256([]byte(name))
		if f.TOI <= cancelled.TOI {
			t.Errorf("%s has TOI %d, which is not past %d", name, f.TOI, cancelled.TOI)
		}
		claim := trust.Claim{Location: f.Location, Length: f.ContentLength, SHA256: sum[:], Time: f.SignedAt}
		r.ok(must(trust.LoadVerifier(filepath.Join(keys, "sign.pub"))).Verify(claim, f.Signature))
	}
}

func TestALostSpoolFileIsFetchedAgainOrReported(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	pushed, pulled := r.session(`{"ingest-mode": "Push"}`), r.session("{%s}", list(r.origin(echo), "pulled"))
	r.push(pushed, "pushed", []byte("a"))
	r.await(xmb.FileReadyForTransmission, "pulled")
	r.close()
	r.ok(os.RemoveAll(filepath.Join(r.cfg.Dir, "spool")))
	r.open()
	equal(t, "error", must(r.Files(r.ctx, r.service, pushed.ID))[0].Error, "its spooled copy is missing or damaged")
	air := r.tap(pulled.Delivery.Group)
	r.patch(pulled, `{"session-start": NOW}`)
	air.expect("pulled", []byte("/pulled"))
}
