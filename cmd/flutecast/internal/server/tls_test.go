package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/xmb"
)

// selfSigned returns a certificate, and a PEM file that holds it and its key.
// The file is indented and has CRLF, as one pasted from a mail would.
func selfSigned(t *testing.T, name string) (tls.Certificate, string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})...)
	path := filepath.Join(t.TempDir(), name+".pem")
	must(t, os.WriteFile(path, []byte("\ufeff  "+strings.ReplaceAll(string(text), "\n", "\r\n  ")), 0o600))
	pair, err := tls.X509KeyPair(text, text)
	must(t, err)
	return pair, path
}

func (f *fixture) useTLS(server tls.Certificate, client *tls.Certificate) {
	cfg := &tls.Config{RootCAs: x509.NewCertPool()}
	cfg.RootCAs.AddCert(server.Leaf)
	if client != nil {
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return client, nil }
	}
	f.client.CloseIdleConnections()
	f.client = &http.Client{Transport: &http.Transport{TLSClientConfig: cfg, ForceAttemptHTTP2: true}}
}

const withTLS = "tls: {certificate: %[1]q, key: %[1]q, client-ca: %q}\nproviders: [{name: dispatch, certificate: dispatch}]\n"

func TestClientCertificates(t *testing.T) {
	server, serverFile := selfSigned(t, "server")
	client, clientFile := selfSigned(t, "dispatch")
	impostor, _ := selfSigned(t, "dispatch")
	f := start(t, fmt.Sprintf(withTLS, serverFile, clientFile))

	f.useTLS(server, &impostor)
	if _, err := f.xmb("").Services(t.Context()); err == nil {
		t.Error("a certificate from another authority was admitted")
	}
	f.useTLS(server, nil)
	if got, _ := f.do("GET", "/xmb/v1.0/services", ""); got != 401 {
		t.Errorf("no certificate: %d", got)
	}
	f.useTLS(server, &client)
	_, session := f.session("", "x", xmb.Session{})
	f.push("", session, "a", strings.Repeat("over HTTP/2 ", 100_000))
	if sessions := f.console.Status("dispatch").Sessions; len(sessions) != 1 || !strings.HasPrefix(session.Files.PushURL, "https://") {
		t.Errorf("sessions %+v at %s", sessions, session.Files.PushURL)
	}
	if got, _ := f.do("POST", "/xmb/v1.0/services", "", "Origin", "https://example.org"); got != 403 {
		t.Errorf("a foreign page borrowed the certificate: %d", got)
	}
}

// A pre-established group makes a session at start-up, which shows which BM-SC the MCData layer reached.
const standingGroup = `
mcdata:
  users: [{id: "sip:unit1@example.org", token: unit1-secret}]
  groups: [{id: "sip:fire@example.org", members: ["sip:unit1@example.org"], pre-established: true}]
`

func TestMCDataReachesItsOwnBMSCUnderAnyName(t *testing.T) {
	server, serverFile := selfSigned(t, "server")
	f := start(t, fmt.Sprintf("base-url: https://proxy.invalid\ntls: {certificate: %[1]q, key: %[1]q}", serverFile)+standingGroup)
	f.useTLS(server, nil)
	f.await(f.mcdataToken, xmb.SessionStateChange)
	if sessions := f.console.Status(mcdataProvider).Sessions; len(sessions) != 1 {
		t.Errorf("sessions: %+v", sessions)
	}
}

func TestMCDataUsesABMSCElsewhere(t *testing.T) {
	server, serverFile := selfSigned(t, "server")
	client, clientFile := selfSigned(t, "dispatch")
	remote := start(t, fmt.Sprintf(withTLS, serverFile, clientFile))
	remote.useTLS(server, &client)
	f := start(t, standingGroup+fmt.Sprintf("  bmsc: {url: %q, certificate: %[2]q, key: %[2]q}\noutbound: {ca: %q}", remote.URL(), clientFile, serverFile))
	remote.await("", xmb.SessionStateChange)
	if there, here := remote.console.Status("dispatch").Sessions, f.console.Status("*").Sessions; len(there) != 1 || len(here) != 0 {
		t.Errorf("%d sessions there and %d here", len(there), len(here))
	}
}
