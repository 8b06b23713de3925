package receiver

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

// foreignSession plays a BM-SC that is not Flutecast. It never falls silent and sets no close
// flag, so that only the cue under test can start a repair. Its file "z" lacks a symbol.
type foreignSession struct {
	*testing.T
	group    netip.AddrPort
	socket   *mcast.Sender
	content  []byte
	web      *httptest.Server
	requests atomic.Int32
	sent     uint32
}

func newForeignSession(t *testing.T) *foreignSession {
	s := &foreignSession{T: t, group: testenv.Group(t), content: randomBytes(1, 5000)}
	s.socket = must(mcast.Dial(mcast.SenderConfig{Dest: s.group}))
	s.web = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		w.Header().Set("ETag", `W/"1"`)
		if r.URL.Path == "/z" {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(s.content))
			return
		}
		w.Header().Set("Content-Type", "application/simpleSymbolContainer")
		w.Write(append([]byte{0, 1, 0, 0, 0, 1}, s.content[1408:2816]...))
	}))
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		other := (&flute.Packet{TOI: 999}).Append(nil)
		for tick := time.Tick(20 * time.Millisecond); s.socket.Write(other, []int{len(other)}) == nil; <-tick {
			select {
			case <-stop:
				return
			default:
			}
		}
	}()
	t.Cleanup(func() { close(stop); <-stopped; s.socket.Close(); s.web.Close() })
	return s
}

func (s *foreignSession) send(name string, content []byte, closing bool, edit func(*sender.File)) {
	s.sent++
	cfg := sender.Config{FEC: fec.Policy{MBMS: true}, FirstTOI: uint64(s.sent), FirstInstance: s.sent}
	for _, d := range record(s, cfg, prepared{MD5: true}, files{name: content}, edit).without(func(_ uint64, _, esi int) bool { return name == "z" && esi == 1 }) {
		if d[1] &^= 2; !closing {
			d[1] &^= 1
		}
		if err := s.socket.Write(d, []int{len(d)}); err != nil {
			s.Fatal(err)
		}
	}
}

func (s *foreignSession) sendFile(closing bool) {
	s.send("z", s.content, closing, func(*sender.File) {})
}

func (s *foreignSession) sendFragment(l *live, contentType, text string) {
	name := fmt.Sprint("fragment", s.sent)
	s.send(name, []byte(text), true, func(f *sender.File) { f.ContentType = contentType })
	l.next(s.T, 1).expect(s.T, name, Verified, "")
}

func procedures(url string, offset int) string {
	return fmt.Sprintf(`<associatedProcedureDescription xmlns="urn:3gpp:metadata:2005:MBMS:associatedProcedure">
		<postFileRepair offsetTime="%d" randomTimePeriod="0"><serviceURI>%s</serviceURI></postFileRepair></associatedProcedureDescription>`, offset, url)
}

func enveloped(version int, fragment string) string {
	return fmt.Sprintf(`<metadataEnvelope><item metadataURI="http://example.org/adpd" version="%d" contentType="%s">
		<metadataFragment><![CDATA[%s]]></metadataFragment></item></metadataEnvelope>`, version, repair.ProceduresType, fragment)
}

const envelopeType = "application/mbms-envelope+xml"

func TestInBandProceduresStartRepair(t *testing.T) {
	t.Parallel()
	s := newForeignSession(t)
	l := listen(t, s.group, Config{})
	s.sendFragment(l, repair.ProceduresType, procedures(s.web.URL, 0))
	s.sendFile(true)
	l.next(t, 1).expect(t, "z", Verified, "")
}

func TestNewerInBandProceduresResetTheTimer(t *testing.T) {
	t.Parallel()
	s := newForeignSession(t)
	l := listen(t, s.group, Config{})
	s.sendFragment(l, envelopeType, enveloped(5, procedures(s.web.URL, 3600)))
	s.sendFile(true)
	s.sendFragment(l, envelopeType, enveloped(4, procedures(s.web.URL, 0)))
	s.sendFragment(l, "text/plain", procedures(s.web.URL, 0))
	if n := s.requests.Load(); n != 0 {
		t.Fatalf("an older version or a plain file led to %d requests", n)
	}
	s.sendFragment(l, envelopeType, enveloped(6, procedures(s.web.URL, 0)))
	l.next(t, 1).expect(t, "z", Verified, "")
}

func TestInBandProceduresNameNoNewHost(t *testing.T) {
	t.Parallel()
	s := newForeignSession(t)
	l := listen(t, s.group, Config{})
	s.sendFragment(l, repair.ProceduresType, procedures(fmt.Sprint("http://localhost:", s.web.Listener.Addr().(*net.TCPAddr).Port), 0))
	s.sendFile(true)
	s.sendFragment(l, "text/plain", "later")
	if l.stop(); s.requests.Load() != 0 {
		t.Error("a host that only the session names was contacted")
	}
}

func TestAFileScheduleStartsRepair(t *testing.T) {
	t.Parallel()
	schedule := func() string {
		return `<fileSchedule><fileURI> file:///z </fileURI><deliveryInfo start="2001-01-01T00:00:00Z" end="` +
			time.Now().Add(3*time.Second).UTC().Format(time.RFC3339) + `"/></fileSchedule></serviceSchedule>`
	}
	for _, inBand := range []bool{false, true} {
		s, l := newForeignSession(t), start(t, Config{})
		bundle := string(must(announce.Marshal("http://example.org/", announce.Service{ID: "urn:test", Sessions: []announce.Session{{
			Group: s.group, Procedures: repair.Procedures{RepairURIs: []string{s.web.URL}},
		}}})))
		must(l.JoinAnnouncement([]byte(bundle)))
		s.sendFile(false)
		s.sendFragment(l, "text/plain", "the file is described by now")
		if inBand {
			s.sendFragment(l, "application/mbms-schedule+xml", "<scheduleDescription><serviceSchedule>"+schedule()+"</scheduleDescription>")
		} else {
			must(l.JoinAnnouncement([]byte(strings.Replace(bundle, "</serviceSchedule>", schedule(), 1))))
		}
		l.next(t, 1).expect(t, "z", Verified, "")
	}
}

func TestAWeakTagOfAnotherSenderIsNotPutInIfMatch(t *testing.T) {
	t.Parallel()
	s := newForeignSession(t)
	l := listen(t, s.group, Config{})
	packets := record(t, sender.Config{FEC: fec.Policy{MBMS: true}}, prepared{MD5: true}, files{"z": s.content}, func(f *sender.File) {
		f.AlternateURL, f.ETag = s.web.URL+"/z", `w/"1"` // a Sender would drop W/
	})
	for _, d := range packets.without(func(_ uint64, _, esi int) bool { return esi == 1 }) {
		d = bytes.Replace(d, []byte(`File-ETag="w/`), []byte(`File-ETag="W/`), 1)
		if err := s.socket.Write(d, []int{len(d)}); err != nil {
			t.Fatal(err)
		}
	}
	l.next(t, 1).expect(t, "z", Verified, "")
}

func TestInBandProceduresCancelRepair(t *testing.T) {
	t.Parallel()
	s := newForeignSession(t)
	l := listen(t, s.group, Config{})
	s.sendFragment(l, repair.ProceduresType, procedures(s.web.URL, 0))
	s.sendFragment(l, repair.ProceduresType, "<associatedProcedureDescription/>")
	s.send("z", s.content, true, func(f *sender.File) { f.AlternateURL = s.web.URL + "/z" })
	s.sendFragment(l, "text/plain", "later")
	l.stop()
	if l.next(t, 1).expect(t, "z", Incomplete, "missing 1"); s.requests.Load() != 0 {
		t.Error("repair went on after it was withdrawn")
	}
}
