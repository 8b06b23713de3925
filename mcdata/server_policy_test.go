package mcdata_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

func TestAGroupsEmergencyNeedsNoPolicyServer(t *testing.T) {
	t.Parallel()
	pcf := httptest.NewServer(http.NotFoundHandler()) // which speaks no HTTP/2
	t.Cleanup(pcf.Close)
	s := newSystem(t, func(c *mcdata.Config) { c.Policy.N5 = pcf.URL })
	upload := func(name, group string) error {
		return failure(s.client(name).Upload(t.Context(), mcdata.Upload{Body: strings.NewReader("x"), Group: group, QoS: true}))
	}
	refusal(t, upload("bob", fire), wire.Unavailable, "")
	s.affiliate("ann", "bob")
	s.sendFile("ann", []byte("x"), wire.Request{Group: fire, Emergency: true})
	check(t, upload("bob", fire))
	refusal(t, upload("bob", ""), wire.Unavailable, "")
	refused, _ := s.raw("eve", "POST", "/uploads?group="+fire, asJSON(t, wire.UploadRequest{TransactionID: uuid.NewString(), Access: "192.0.2.1", ContentServer: s.http.URL}))
	equal(t, refused.StatusCode, http.StatusForbidden) // she is no member
}

func TestAnUrgentUploadOutlivesItsReservation(t *testing.T) {
	t.Parallel()
	notifyAt := make(chan string, 2)
	pcf := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body struct{ AscReqData struct{ NotifURI string } }
		if json.NewDecoder(r.Body).Decode(&body) == nil { // a deletion has none
			notifyAt <- body.AscReqData.NotifURI
		}
		w.Header().Set("Location", "app-sessions/1")
		w.WriteHeader(http.StatusCreated)
	}))
	pcf.Config.Protocols = new(http.Protocols)
	pcf.Config.Protocols.SetUnencryptedHTTP2(true)
	pcf.Start()
	t.Cleanup(pcf.Close)
	s := newSystem(t, func(c *mcdata.Config) { c.Policy = mcdata.Policy{N5: pcf.URL, Timeout: 30 * time.Second} })
	upload := func(reservation string, headers ...string) int {
		resp, _ := s.raw("ann", "POST", "/files?group="+fire+"&reservation="+reservation, "x", headers...)
		return resp.StatusCode
	}
	lost := s.requestUpload("ann", false).TransactionID
	s.raw("ann", "POST", strings.TrimPrefix(next(t, notifyAt), s.http.URL+rest.Base)+"/terminate", `{"termCause": "PDU_SESSION_TERMINATION"}`)
	for start := time.Now(); upload(lost) != http.StatusServiceUnavailable; {
		if time.Since(start) > time.Minute {
			t.Fatal("an ordinary upload goes on without its bearer")
		}
	}
	for _, reservation := range []string{lost, uuid.NewString()} {
		equal(t, upload(reservation, rest.HeaderImminentPeril, "true"), http.StatusCreated)
		equal(t, upload(reservation, rest.HeaderEmergency, "true"), http.StatusCreated)
	}
}
