package mcdata_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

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
	s := newSystem(t)
	for _, indicator := range []string{rest.HeaderEmergency, rest.HeaderImminentPeril} {
		resp, _ := s.raw("ann", "POST", "/files?group="+fire+"&reservation="+uuid.NewString(), "x", indicator, "true")
		equal(t, resp.StatusCode, http.StatusCreated)
	}
}
