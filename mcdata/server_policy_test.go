package mcdata_test

import (
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// The exchanges themselves are checked in interop/core.

func TestAGrantThatComesTooLateIsReleased(t *testing.T) {
	t.Parallel()
	answer, deleted := make(chan struct{}), make(chan string, 1)
	pcf := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if path.Base(r.URL.Path) == "delete" {
			deleted <- path.Base(path.Dir(r.URL.Path))
			return
		}
		<-answer
		w.Header().Set("Location", r.URL.Path+"/late")
		w.WriteHeader(http.StatusCreated)
	}))
	pcf.Config.Protocols = new(http.Protocols)
	pcf.Config.Protocols.SetUnencryptedHTTP2(true)
	pcf.Start()
	t.Cleanup(pcf.Close)
	s := newSystem(t, func(c *mcdata.Config) { c.Policy = mcdata.Policy{N5: pcf.URL, Timeout: time.Millisecond} })
	response := s.requestUpload("ann", false)
	close(answer)
	equal(t, response.Reason, "the network's policy server did not answer in time")
	equal(t, next(t, deleted), "late")
}

func TestAnEmergencyPassesASilentPCRF(t *testing.T) {
	t.Parallel()
	silent := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer silent.Close()
	s := newSystem(t, func(c *mcdata.Config) {
		c.Policy = mcdata.Policy{Rx: "aaa://" + silent.Addr().String(), Realm: "example.org", Timeout: 10 * time.Millisecond}
	})
	upload := func(emergency bool) error {
		return failure(s.client("ann").Upload(t.Context(), mcdata.Upload{Body: strings.NewReader("x"), QoS: true, Emergency: emergency}))
	}
	refusal(t, upload(false), wire.Unavailable, "")
	check(t, upload(true))
}

func TestPolicySettingsAreChecked(t *testing.T) {
	for want, p := range map[string]mcdata.Policy{
		"either rx or n5":       {Rx: "aaa://a", N5: "http://b"},
		"needs the realm":       {Rx: "aaa://a"},
		"aaa://HOST:3868":       {Rx: "a:3868", Realm: "r"},
		"not a Diameter":        {Rx: "aaa://a", Realm: "a realm"},
		"not an http or https":  {N5: "pcf:7777"},
		"are for rx":            {N5: "http://b", Realm: "r"},
		"priority is from 1 to": {N5: "http://b", Priority: 16},
	} {
		if err := (&mcdata.Config{Policy: p}).Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", p, err)
		}
	}
}
