package server

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/mcdata"
)

func TestReloadReplacesTokensAndCertificates(t *testing.T) {
	const text = "tls: {certificate: %[1]q, key: %[1]q, client-ca: %q}\nproviders: [{name: dispatch, certificate: dispatch, token: %s}]\n" +
		"mcdata: {users: [{id: ann, token: ann}]}\n"
	oldServer, oldServerFile := selfSigned(t, "server")
	newServer, newServerFile := selfSigned(t, "server")
	oldClient, oldClientFile := selfSigned(t, "dispatch")
	newClient, newClientFile := selfSigned(t, "dispatch")
	f := start(t, fmt.Sprintf(text, oldServerFile, oldClientFile, "old"))
	reload := func(yaml string) ([]string, error) {
		cfg := load(t, yaml)
		cfg.Data = f.cfg.Data
		return f.Reload(t.Context(), cfg)
	}
	admitted := func(token string, want bool) {
		t.Helper()
		if _, err := f.xmb(token).Services(t.Context()); (err == nil) != want {
			t.Errorf("token %q: %v", token, err)
		}
	}
	f.useTLS(oldServer, nil)
	for _, refused := range []string{"operator: {token: x}", fmt.Sprintf("tls: {certificate: %[1]q, key: %[1]q}", newServerFile)} {
		if _, err := reload(refused); err == nil {
			t.Errorf("%s was put in force", refused)
		}
	}
	admitted("old", true)

	needRestart, err := reload(fmt.Sprintf(text, newServerFile, newClientFile, "new") + "http: {max-connections: 99}")
	must(t, err)
	if !slices.Equal(needRestart, []string{"http.max-connections"}) {
		t.Errorf("a restart is asked for %q", needRestart)
	}
	admitted("new", true) // on the connection that was open
	admitted("old", false)
	f.useTLS(newServer, &oldClient)
	admitted("", false)
	f.useTLS(newServer, &newClient)
	admitted("", true)

	// The server knows its own new certificate.
	conn, err := f.address.dial(t.Context(), "tcp", "")
	must(t, err)
	must(t, conn.Close())
}

func TestThePCFGetsTheCertificateThatIsInForce(t *testing.T) {
	pcf := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusForbidden)
		fmt.Fprintf(w, `{"cause": "saw %s"}`, r.TLS.PeerCertificates[0].Subject.CommonName)
	}))
	identity, authority := selfSigned(t, "server")
	pcf.EnableHTTP2, pcf.TLS = true, &tls.Config{Certificates: []tls.Certificate{identity}, ClientAuth: tls.RequireAnyClientCert}
	pcf.StartTLS()
	t.Cleanup(pcf.Close)
	_, file := selfSigned(t, "old")
	_, renewed := selfSigned(t, "new")
	f := start(t, fmt.Sprintf("outbound: {ca: %q}\nmcdata: {users: [{id: ann, token: ann}], policy: {n5: %q, certificate: %[3]q, key: %[3]q}}", authority, pcf.URL, file))
	must(t, os.Rename(renewed, file))
	_, err := f.Reload(t.Context(), f.cfg)
	must(t, err)
	if _, err = f.user("ann").Upload(t.Context(), mcdata.Upload{Body: strings.NewReader("x"), QoS: true}); !strings.Contains(fmt.Sprint(err), "saw new") {
		t.Error(err)
	}
}

func TestARemoteBMSCGetsTheTokenThatIsInForce(t *testing.T) {
	tokens := make(chan string, 100)
	remote := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { tokens <- r.Header.Get("Authorization") }))
	defer remote.Close()
	const text = "mcdata: {users: [{id: ann, token: ann}], bmsc: {url: %q, token: %s}}"
	f := start(t, fmt.Sprintf(text, remote.URL, "old"))
	if got := <-tokens; got != "Bearer old" {
		t.Errorf("the BM-SC got %q", got)
	}
	_, err := f.Reload(t.Context(), load(t, fmt.Sprintf(text, remote.URL, "new")))
	must(t, err)
	if first, second := <-tokens, <-tokens; second != "Bearer new" { // the first may have left before
		t.Errorf("the BM-SC got %q and %q", first, second)
	}
}
