package mcdata_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/wire"
)

func viaMedia(r wire.Request) wire.Request {
	r.Via, r.Disposition = wire.ViaMedia, wire.WantCompleted
	return r
}

// offerFile returns an FD request for data, made by hand, and the offerer's path.
func offerFile(data []byte, r wire.Request) (wire.Request, msrp.URI) {
	digest := sha256.Sum256(data)
	r.Kind, r.Content = wire.FDMedia, &wire.Content{Name: "map.bin", Size: int64(len(data)), SHA256: hex.EncodeToString(digest[:])}
	offer := msrp.Description{
		Path: msrp.ActiveURI(false), Direction: msrp.SendOnly, AcceptTypes: []string{"*"},
		File: &msrp.File{Name: "map.bin", Size: int64(len(data)), TransferID: "1"},
	}
	r.SDP = offer.String()
	return viaMedia(r), offer.Path
}

// heldUpload is an upload whose bytes the test hands out.
type heldUpload struct {
	*io.PipeWriter
	receipt wire.Receipt
	result  chan error
	hangUp  func()
}

// holdUpload sends a file, unless r is of the kind for large short data.
func (s *system) holdUpload(name string, data []byte, r wire.Request) heldUpload {
	t, kind := s.t, r.Kind
	r, path := offerFile(data, r)
	if kind == wire.SDSMedia {
		r.Kind, r.Content, r.Via, r.Destination, r.Disposition = kind, nil, "", wire.ForUser, wire.WantDelivered
	}
	body, pipe := io.Pipe()
	u := heldUpload{PipeWriter: pipe, receipt: must(s.client(name).Submit(t.Context(), r))(t), result: make(chan error, 1)}
	session := must(msrp.Dial(t.Context(), path, must(msrp.ParseSDP(u.receipt.SDP))(t).Path, nil, msrp.Config{}))(t)
	u.hangUp = session.Close
	go func() {
		defer body.Close()
		defer session.Close()
		u.result <- session.Send(t.Context(), msrp.OctetsHeader, int64(len(data)), body)
	}()
	t.Cleanup(func() { _ = pipe.Close() })
	return u
}

// acceptByHand answers the next request of a stream, and connects with handler.
func (s *system) acceptByHand(name string, events <-chan wire.Event, handler msrp.Handler) *msrp.Session {
	t := s.t
	r := next(t, events).Request
	offer := must(msrp.ParseSDP(r.SDP))(t)
	answer := offer.Answer(msrp.ActiveURI(false), msrp.Active)
	check(t, s.client(name).Report(t.Context(), wire.Report{TransactionID: r.TransactionID, Status: wire.Accepted, SDP: answer.String()}))
	session := must(msrp.Dial(t.Context(), answer.Path, offer.Path, nil, msrp.Config{Handler: handler, AcceptTypes: []string{"*"}, MaxSize: 1 << 30}))(t)
	t.Cleanup(session.Close)
	return session
}

// leftovers lists the files under dir, locks aside.
func leftovers(t *testing.T, dir string) (names []string) {
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && entry.Name() != "lock" {
			names = append(names, path)
		}
		return err
	}))
	return names
}

func mentions(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestMediaFileToAnAliasCarriesEveryElement(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.Aliases = []mcdata.Alias{{ID: "chief", Users: ids("bob")}} })
	bob, data := s.listen("bob", answering(wire.Rejected), func(c *mcdata.ListenConfig) { c.Aliases = []string{"chief"} }), randomBytes(300_000)
	sent := viaMedia(wire.Request{
		ToAlias: "chief", ConversationID: uuid.NewString(), TransactionID: uuid.NewString(), ReplyID: uuid.NewString(),
		Mandatory: true, Emergency: true, Priority: 9, Metadata: []byte("\x00\xff\r\n"),
	})
	receipt := s.sendFile("ann", data, sent)

	got := bob.expect(t, data).Request
	sent.Kind, sent.From, sent.To, sent.ToAlias, sent.Content, sent.Time = wire.FDMedia, id("ann"), id("bob"), "", got.Content, got.Time
	equal(t, got, sent)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed media"})
	equal(t, must(s.client("ann").Profile(t.Context()))(t).Emergency, true)
	equal(t, must(s.client("bob").Profile(t.Context()))(t).Emergency, false)
}

func TestMediaFileToAGroupWithARejectionAndALateMember(t *testing.T) {
	t.Parallel()
	for _, size := range []int{0, 200_000} {
		s := newSystem(t)
		bob, data := s.listen("bob"), randomBytes(size)
		s.listen("cat", answering(wire.Rejected))
		receipt := s.sendFile("ann", data, viaMedia(wire.Request{Group: fire, Emergency: true, Alert: true, Metadata: []byte("grid 7")}))
		got := bob.expect(t, data).Request
		equal(t, fmt.Sprint(got.Emergency, got.Alert, string(got.Metadata)), "true truegrid 7")
		equal(t, must(s.client("bob").Profile(t.Context()))(t).Groups[0].Emergency, true)
		must(s.client("ann").Wait(t.Context(), receipt.TransactionID, 0, nil))(t)

		s.stop()
		s.open()
		s.listen("dan").expect(t, data)
		equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed media", "cat": "rejected", "dan": "completed http"})
	}
}

func TestAMediaUploadGoesOnOverMBMS(t *testing.T) {
	t.Parallel()
	s, data := newSystem(t, newCentre(t).serve), randomBytes(200_000)
	bob, cat := s.listen("bob"), s.listen("cat", func(c *mcdata.ListenConfig) { c.Unicast = true })
	s.listen("dan", answering(wire.Rejected))
	r := wire.Request{Group: fire, Via: wire.ViaMBMS, Disposition: wire.WantCompleted, Metadata: []byte("m")}
	receipt := must(s.client("ann").SendFile(t.Context(), tempFile(t, data), r, mcdata.FileOptions{Media: true}))(t)
	equal(t, string(bob.expect(t, data).Request.Metadata), "m")
	cat.expect(t, data)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed mbms", "cat": "completed http", "dan": "rejected"})
}

func TestRelayStartsEarlyAndAStalledMemberHoldsUpNoOne(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.affiliate("ann", "cat")
	bob, data := s.listen("bob"), randomBytes(12<<20) // more than sockets and the MSRP window hold
	_, events := s.events("cat")
	upload := s.holdUpload("ann", data, wire.Request{Group: fire, Members: ids("bob", "cat")})
	first := make(chan []byte, 1)
	s.acceptByHand("cat", events, func(ctx context.Context, m *msrp.Message) error {
		head := make([]byte, 1000)
		_, err := io.ReadFull(m.Body, head)
		first <- head
		<-ctx.Done()
		return err
	})

	must(upload.Write(data[:1000]))(t)
	equal(t, next(t, first), data[:1000])
	must(upload.Write(data[1000:]))(t)
	check(t, next(t, upload.result))
	equal(t, bob.expect(t, data).Via, wire.ViaMedia)
	equal(t, s.states("ann", upload.receipt)["cat"], "accepted")
}

func TestAMemberThatLosesItsLegDownloadsTheFile(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	_, events := s.events("bob")
	data := randomBytes(5000)
	upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
	s.acceptByHand("bob", events, nil).Close()
	bob := s.listen("bob")
	must(upload.Write(data))(t)
	bob.expect(t, data)
	equal(t, s.outcomes("ann", upload.receipt), map[string]string{"bob": "completed http"})
}

func TestABrokenUploadLeavesNoFile(t *testing.T) {
	t.Parallel()
	data := randomBytes(200_000)
	for reason, breakOff := range map[string]func(*system, heldUpload){
		"aborted":            func(_ *system, u heldUpload) { u.CloseWithError(errors.New("disk fault")) },
		"does not match":     func(_ *system, u heldUpload) { _, _ = u.Write(make([]byte, 100_000)) },
		"the server stopped": func(s *system, u heldUpload) { s.stop(); _ = u.Close(); s.open() },
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			s, started := newSystem(t), make(chan wire.Request, 1)
			bob := s.listen("bob", func(c *mcdata.ListenConfig) { c.OnStart = func(r wire.Request) { started <- r } })
			upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
			must(upload.Write(data[:100_000]))(t)
			next(t, started)
			breakOff(s, upload)

			equal(t, next(t, upload.result) != nil, true)
			mentions(t, next(t, bob.files).Err, reason)
			equal(t, s.outcomes("ann", upload.receipt), map[string]string{"bob": "failed"})
			equal(t, leftovers(t, bob.dir), nil)
			equal(t, leftovers(t, filepath.Join(s.config.Dir, "files")), nil)
			backlog, _ := s.events("bob")
			equal(t, backlog, nil)
		})
	}
}

func TestAnUploadThatIsEndedWhileSilentFailsWithTheCause(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.MaxMediaCalls = 1 })
	_, events := s.events("bob")
	data, begun := randomBytes(2<<20), make(chan struct{})
	upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
	must(upload.Write(data[:1<<20]))(t)
	s.acceptByHand("bob", events, func(_ context.Context, m *msrp.Message) error {
		_, _ = io.CopyN(io.Discard, m.Body, 1<<19)
		close(begun)
		_, err := io.Copy(io.Discard, m.Body)
		return err
	})
	next(t, begun)
	s.sendFile("cat", []byte("first"), viaMedia(wire.Request{To: id("dan"), Priority: 9}))
	report := must(s.client("ann").Wait(t.Context(), upload.receipt.TransactionID, patience, nil))(t).Reports[0]
	mentions(t, errors.New(report.Reason), "higher priority")
}

func TestAMalformedFrameEndsOnlyItsSession(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	r, from := offerFile([]byte("abcd"), wire.Request{To: id("bob")})
	receipt := must(s.client("ann").Submit(t.Context(), r))(t)
	to := must(msrp.ParseSDP(receipt.SDP))(t).Path
	conn := must(net.Dial("tcp", to.Address()))(t)
	defer conn.Close()
	head := fmt.Sprintf("SEND\r\nTo-Path: %s\r\nFrom-Path: %s\r\nMessage-ID: mess\r\nByte-Range: ", to, from)
	must(fmt.Fprintf(conn, "MSRP aaa1 %s1-2/4\r\nContent-Type: %s\r\n\r\nab\r\n-------aaa1+\r\nMSRP aaa2 %sthree\r\n", head, msrp.Octets, head))(t)
	if answers, _ := io.ReadAll(conn); !bytes.Contains(answers, []byte(`MSRP aaa2 400 malformed MSRP frame: Byte-Range "three"`)) {
		t.Errorf("got %q", answers)
	}
	report := must(s.client("ann").Wait(t.Context(), receipt.TransactionID, patience, nil))(t).Reports[0]
	mentions(t, errors.New(report.Reason), "malformed MSRP frame")
	equal(t, leftovers(t, filepath.Join(s.config.Dir, "files")), nil)

	bob := s.listen("bob")
	s.sendFile("ann", []byte("next"), viaMedia(wire.Request{To: id("bob")}))
	bob.expect(t, []byte("next"))
}

func TestARejectionStopsTheUpload(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.listen("bob", answering(wire.Rejected))
	data := randomBytes(4 << 20)
	upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
	equal(t, s.outcomes("ann", upload.receipt), map[string]string{"bob": "rejected"})
	_, _ = upload.Write(data)
	equal(t, next(t, upload.result) != nil, true)
	equal(t, s.outcomes("ann", s.sendFile("ann", data, viaMedia(wire.Request{To: id("bob")}))), map[string]string{"bob": "rejected"})
}

func TestBadSDPIsRefusedWithNoEffect(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	_, events := s.events("bob")
	good, _ := offerFile([]byte("abcd"), wire.Request{To: id("bob"), Emergency: true})
	for _, change := range [][2]string{
		{"v=0", "hello"}, {"sendonly", "recvonly"}, {"size:4", "size:5"}, {" size:4", ""}, {"map.bin", "other"},
		{"types:*", "types:text/plain"}, {"a=sendonly", "a=sendonly\r\na=setup:passive"}, {"a=path", "a=none"},
	} {
		bad := good
		bad.SDP = strings.Replace(good.SDP, change[0], change[1], 1)
		refusal(t, failure(s.client("ann").Submit(t.Context(), bad)), wire.Invalid, "sdp")
	}
	equal(t, must(s.client("ann").Profile(t.Context()))(t).Emergency, false)
	equal(t, leftovers(t, filepath.Join(s.config.Dir, "files")), nil)

	receipt := must(s.client("ann").Submit(t.Context(), good))(t)
	offered := next(t, events).Request
	if offered.TransactionID != receipt.TransactionID || strings.Contains(offered.SDP, must(msrp.ParseSDP(receipt.SDP))(t).Path.Session) {
		t.Errorf("bob was offered %+v", offered)
	}
	echo := wire.Report{TransactionID: receipt.TransactionID, Status: wire.Accepted, SDP: offered.SDP}
	refusal(t, s.client("bob").Report(t.Context(), echo), wire.Invalid, "sdp")
	equal(t, s.states("ann", receipt), map[string]string{"bob": "pending"})
}

func TestHigherPriorityTakesThePlaceOfLower(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.MaxMediaCalls = 1 })
	data := randomBytes(10)
	low := s.holdUpload("ann", data, wire.Request{To: id("bob"), Priority: 5})
	equalRank, _ := offerFile(data, wire.Request{To: id("bob"), Priority: 5})
	equalRank.ConversationID, equalRank.TransactionID = uuid.NewString(), uuid.NewString()
	resp, body := s.raw("cat", http.MethodPost, "/requests", string(must(json.Marshal(equalRank))(t))) // Submit would keep trying
	equal(t, resp.StatusCode == http.StatusServiceUnavailable && strings.Contains(body, "none of lower priority"), true)

	high := s.holdUpload("cat", data, wire.Request{To: id("bob"), Priority: 255})
	s.sendFile("dan", data, viaMedia(wire.Request{To: id("bob"), Emergency: true}))
	for name, u := range map[string]heldUpload{"ann": low, "cat": high} {
		_, _ = u.Write(data)
		report := must(s.client(name).Wait(t.Context(), u.receipt.TransactionID, patience, nil))(t).Reports[0]
		mentions(t, errors.New(report.Reason), "higher priority")
	}
}

func TestMediaPlaneUsesTLSWhereSignallingDoes(t *testing.T) {
	t.Parallel()
	s := listenOnly(t)
	secure := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.server.Load().ServeHTTP(w, r) }))
	t.Cleanup(secure.Close)
	s.config.MediaTLS = secure.TLS
	s.open()
	plain, _ := offerFile(nil, wire.Request{To: id("bob")})
	mentions(t, failure(s.client("ann").Submit(t.Context(), plain)), "needs TCP/TLS/MSRP")

	client := func(name string) *mcdata.Client {
		return &mcdata.Client{URL: secure.URL, Token: token(name), HTTP: secure.Client()}
	}
	bob, text := listen(t, client("bob")), randomBytes(100_000)
	must(client("ann").SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: text}))(t)
	got := next(t, bob.messages)
	equal(t, got.Via == wire.ViaMedia && bytes.Equal(got.Payload, text), true)
}
