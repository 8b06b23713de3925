package mcdata_test

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const zoe, yan = "zoe@other.org", "yan@other.org"

// partners returns the usual system, and another with the users zoe and yan.
func partners(t *testing.T) (home, away *system) {
	home, away = listenOnly(t), listenOnly(t)
	away.config.Users, away.config.Groups = users(zoe, yan), nil
	home.config.Partners = []mcdata.Partner{{Domain: "other.org", URL: away.http.URL, SendToken: token("home"), AcceptToken: token("away")}}
	away.config.Partners = []mcdata.Partner{
		{Domain: "example.org", URL: home.http.URL, SendToken: token("away"), AcceptToken: token("home")},
		{Domain: "third.org", URL: home.http.URL + "/nowhere", SendToken: "unused", AcceptToken: token("third")},
	}
	home.open()
	away.open()
	return home, away
}

func TestTwoServersPassAFileAndItsReport(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	listener, data := away.listen(zoe), randomBytes(500_000)
	_, reports := home.events("ann")
	home.sendFile("ann", data, wire.Request{To: id(zoe), Disposition: wire.WantCompleted, Emergency: true, Metadata: []byte{0, 1}})

	got := listener.expect(t, data).Request
	equal(t, []any{got.From, got.Emergency, got.Metadata, got.Content.Name}, []any{id("ann"), true, []byte{0, 1}, "map.bin"})
	equal(t, strings.HasPrefix(got.Content.URL, away.http.URL), true)
	equal(t, summarize(next(t, reports).Reports), map[string]string{zoe: "accepted"})
	equal(t, summarize(next(t, reports).Reports), map[string]string{zoe: "completed http"})

	bob := home.listen("bob")
	answer := must(away.client(zoe).SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: []byte("thanks"), Disposition: wire.WantRead}))(t)
	equal(t, string(next(t, bob.messages).Payload), "thanks")
	equal(t, away.outcomes(zoe, answer), map[string]string{"bob": "read signalling"})
}

func TestAMediaFileReachesAPartnersUserByHTTP(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	listener, data := away.listen(zoe), randomBytes(200_000)
	broken := home.holdUpload("ann", data, wire.Request{To: id(zoe)})
	must(broken.Write(make([]byte, len(data))))(t)
	equal(t, home.outcomes("ann", broken.receipt), map[string]string{zoe: "failed"})

	receipt := home.sendFile("ann", data, viaMedia(wire.Request{To: id(zoe), Priority: 7, Emergency: true, Metadata: []byte{0, 1}}))
	got := listener.expect(t, data).Request
	equal(t, []any{got.TransactionID, got.Kind, got.Emergency, got.Metadata, got.Content.Name}, []any{receipt.TransactionID, wire.FD, true, []byte{0, 1}, "map.bin"})
	equal(t, home.outcomes("ann", receipt), map[string]string{zoe: "completed http"})
	refusal(t, failure(away.client(zoe).Transaction(t.Context(), broken.receipt.TransactionID)), wire.NotFound, "transaction-id")

	refusal(t, failure(home.client("ann").SendMessage(t.Context(), wire.Request{To: id(zoe), Payload: data})), wire.Invalid, "kind")
	direct, _ := offerFile(data, wire.Request{From: id("ann"), To: id(zoe)})
	refusal(t, failure(away.client("home").Submit(t.Context(), direct)), wire.Invalid, "kind")
}

func TestAPartnersRejectionsComeBack(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	away.listen(zoe, answering(wire.Rejected))
	equal(t, home.outcomes("ann", home.sendFile("ann", []byte("x"), wire.Request{To: id(zoe)})), map[string]string{zoe: "rejected"})
	equal(t, home.outcomes("ann", home.sendFile("ann", []byte("x"), wire.Request{To: id("no@other.org")})), map[string]string{"no@other.org": "failed"})
}

func TestARequestWaitsForAPartnerThatIsDown(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	away.stop()
	data := randomBytes(100)
	receipt := home.sendFile("ann", data, wire.Request{To: id(zoe), Disposition: wire.WantCompleted})
	home.stop()
	home.open()
	away.open()
	away.listen(zoe).expect(t, data)
	equal(t, home.outcomes("ann", receipt), map[string]string{zoe: "completed http"})
}

func TestAPartnerSpeaksOnlyForItsUsersAndOnlyToOurs(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	ctx, asHome := t.Context(), away.client("home")
	refusal(t, failure(asHome.Submit(ctx, message(wire.Request{From: id(yan), To: id(zoe)}))), wire.Forbidden, "from")
	refusal(t, failure(asHome.Submit(ctx, message(wire.Request{From: id("x@third.org"), To: id(zoe)}))), wire.Forbidden, "from")
	refusal(t, failure(asHome.Submit(ctx, message(wire.Request{From: id("ann"), To: id("x@third.org")}))), wire.NotFound, "to")
	refusal(t, failure(asHome.Submit(ctx, message(wire.Request{From: id("ann"), To: id("bob")}))), wire.NotFound, "to")

	// Nobody offered this file to zoe, so the home server does not hand it over.
	private := home.upload("ann", []byte("private"))
	refusal(t, failure(asHome.Submit(ctx, wire.Request{Kind: wire.FD, From: id("ann"), To: id(zoe), Content: private})), wire.NotFound, "content.url")
	equal(t, len(must(os.ReadDir(filepath.Join(away.config.Dir, "files")))(t)), 0)
}

func TestAUserMayNameOnlyThosePartnerFilesThatItWasOffered(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	data := randomBytes(100)
	file := home.upload("ann", data)
	must(home.client("ann").Submit(t.Context(), wire.Request{Kind: wire.FD, To: id(zoe), Content: file}))(t)

	refusal(t, failure(away.client(yan).Submit(t.Context(), wire.Request{Kind: wire.FD, To: id(zoe), Content: file})), wire.NotFound, "content.url")
	must(away.client(zoe).Submit(t.Context(), wire.Request{Kind: wire.FD, To: id(yan), Content: file}))(t)
	away.listen(yan).expect(t, data)
}

func TestRequestsAndReportsOutlastAPartnersPassingRefusals(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	refusals := []struct {
		status int
		body   string
	}{
		{507, `{"code":"full","element":"content","message":"no room"}`},
		{401, `{"code":"unauthenticated","message":"unknown token"}`},
		{403, `{"code":"forbidden","element":"from","message":"unknown domain"}`},
		{404, "<html>a proxy's page"},
	}
	for s, route := range map[*system]string{home: "/requests", away: "/reports"} {
		var calls atomic.Int64
		s.stop()
		s.config.PartnerClient = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			if strings.HasSuffix(r.URL.Path, route) {
				if i := int(calls.Add(1)) - 1; i < len(refusals) {
					return &http.Response{StatusCode: refusals[i].status, Body: io.NopCloser(strings.NewReader(refusals[i].body))}, nil
				}
			}
			return s.http.Client().Transport.RoundTrip(r)
		})}
		s.open()
	}
	away.listen(zoe)
	receipt := must(home.client("ann").SendMessage(t.Context(), message(wire.Request{To: id(zoe), Disposition: wire.WantDelivered, Emergency: true})))(t)
	equal(t, home.outcomes("ann", receipt), map[string]string{zoe: "delivered signalling"})
}
