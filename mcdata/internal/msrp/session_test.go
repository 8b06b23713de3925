package msrp

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type received struct {
	data []byte
	err  error
}

// collect returns a Config that passes on every message, whole or not.
func collect() (Config, <-chan received) {
	got := make(chan received, 16)
	return Config{AcceptTypes: []string{"application/*", "text/plain"}, MaxSize: 16 << 20, Handler: func(_ context.Context, m *Message) error {
		data, err := io.ReadAll(m.Body)
		got <- received{data, err}
		return err
	}}, got
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return b
}

// expect listens on loopback for one session.
func expect(t *testing.T, serverTLS *tls.Config, config Config) *Expected {
	t.Helper()
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	local := NewURI(serverTLS != nil, "127.0.0.1", socket.Addr().(*net.TCPAddr).Port)
	if serverTLS != nil {
		socket = tls.NewListener(socket, serverTLS)
	}
	l := Listen(socket)
	t.Cleanup(func() { _ = l.Close() })
	return l.Expect(local, ActiveURI(serverTLS != nil), config)
}

func dial(t *testing.T, e *Expected, clientTLS *tls.Config, config Config) *Session {
	t.Helper()
	s, err := Dial(t.Context(), e.remote, e.local, clientTLS, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func send(t *testing.T, s *Session, data []byte) error {
	return s.Send(t.Context(), OctetsHeader, int64(len(data)), bytes.NewReader(data))
}

func wantStatus(t *testing.T, err error, code int, text string) {
	t.Helper()
	if status, ok := errors.AsType[*StatusError](err); !ok || status.Code != code || !strings.Contains(status.Comment, text) {
		t.Fatalf("got %v, want status %d with %q", err, code, text)
	}
}

func TestMessagesOfEverySizeArrive(t *testing.T) {
	web := httptest.NewTLSServer(nil)
	web.Close()
	for name, configs := range map[string][2]*tls.Config{
		"tcp": {},
		"tls": {web.TLS, web.Client().Transport.(*http.Transport).TLSClientConfig},
	} {
		t.Run(name, func(t *testing.T) {
			config, got := collect()
			s := dial(t, expect(t, configs[0], config), configs[1], Config{})
			for _, size := range []int{0, 1, 2048, 2049, chunkSize - 1, chunkSize, chunkSize + 1, (window + 3) * chunkSize} {
				data := random(size)
				if err := send(t, s, data); err != nil {
					t.Fatal(size, err)
				}
				if r := <-got; r.err != nil || !bytes.Equal(r.data, data) {
					t.Fatalf("size %d: got %d bytes, %v", size, len(r.data), r.err)
				}
			}
		})
	}
}

func TestBothEndsSendAtOnce(t *testing.T) {
	passiveConfig, atPassive := collect()
	activeConfig, atActive := collect()
	e := expect(t, nil, passiveConfig)
	active := dial(t, e, nil, activeConfig)
	passive, err := e.Wait(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	data := random(12 << 20)
	result := make(chan error)
	go func() { result <- send(t, passive, data) }()
	if err := errors.Join(send(t, active, data), <-result); err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal((<-atPassive).data, data) || !bytes.Equal((<-atActive).data, data) {
		t.Fatal("the data differs")
	}
}

func TestAbortLeavesTheSessionUsable(t *testing.T) {
	config, got := collect()
	s := dial(t, expect(t, nil, config), nil, Config{})
	broken := errors.New("disk fault")
	err := s.Send(t.Context(), OctetsHeader, 1<<20, io.MultiReader(bytes.NewReader(random(100_000)), iotest.ErrReader(broken)))
	if r := <-got; !errors.Is(err, broken) || !errors.Is(r.err, ErrAborted) {
		t.Fatalf("sender: %v; receiver: %v", err, r.err)
	}
	if err := send(t, s, []byte("next")); err != nil || string((<-got).data) != "next" {
		t.Fatal(err)
	}
}

func TestRefusalsReachTheSender(t *testing.T) {
	s := dial(t, expect(t, nil, Config{AcceptTypes: []string{Octets}, MaxSize: 8 << 20, Handler: func(_ context.Context, m *Message) error {
		if m.Size > 1000 {
			return errors.New("disk full\r\nInjected: header")
		}
		_, _ = io.Copy(io.Discard, m.Body)
		return &StatusError{StatusBadRequest, "wrong digest"}
	}}), nil, Config{})
	wantStatus(t, send(t, s, random(8<<20+1)), StatusStopSending, "at most 8388608 bytes")
	wantStatus(t, send(t, s, random(8<<20)), StatusStopSending, "disk full??Injected")
	wantStatus(t, send(t, s, random(10)), StatusBadRequest, "wrong digest")
	wantStatus(t, s.Send(t.Context(), "text/html", 1, strings.NewReader("x")), StatusUnsupportedType, Octets)
}

func TestOnlyTheNegotiatedPeerBindsAndOnlyOnce(t *testing.T) {
	e := expect(t, nil, Config{})
	try := func(local, remote URI) error {
		_, err := Dial(t.Context(), local, remote, nil, Config{})
		return err
	}
	wantStatus(t, try(e.remote, NewURI(false, e.local.Host, e.local.Port)), StatusNoSession, "")
	wantStatus(t, try(ActiveURI(false), e.local), StatusNoSession, "")
	s := dial(t, e, nil, Config{})
	wantStatus(t, try(e.remote, e.local), StatusAlreadyBound, "")
	e.Close()
	<-s.Done()
	wantStatus(t, try(e.remote, e.local), StatusNoSession, "")
}

// script plays a peer by hand. In text, a newline is CRLF, and PATHS is the two path headers.
func script(t *testing.T, e *Expected, text string) (net.Conn, *bufio.Reader) {
	t.Helper()
	conn, err := net.Dial("tcp", e.local.Address())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	text = strings.ReplaceAll(text, "PATHS", fmt.Sprintf("To-Path: %s\nFrom-Path: %s", e.local, e.remote))
	if _, err := io.WriteString(conn, strings.ReplaceAll(text, "\n", "\r\n")); err != nil {
		t.Fatal(err)
	}
	return conn, bufio.NewReader(conn)
}

func chunk(id, message, byteRange, body, flag string) string {
	return fmt.Sprintf("MSRP %s SEND\nPATHS\nMessage-ID: %s\nByte-Range: %s\nContent-Type: text/plain\n\n%s\n-------%s%s\n",
		id, message, byteRange, body, id, flag)
}

func TestExactAnswersToAHandWrittenPeer(t *testing.T) {
	config, got := collect()
	e := expect(t, nil, config)
	conn, in := script(t, e, chunk("aaa1", "first", "1-*/*", "ab", "+")+
		"MSRP bbb1 SEND\nPATHS\nmessage-id: second\nSuccess-Report: yes\nFailure-Report: no\nX-Other: 1\nContent-Type: text/plain; charset=utf-8\n\nxyz\n-------bbb1$\n"+
		"MSRP ccc1 NICKNAME\nPATHS\n-------ccc1$\n"+
		chunk("aaa2", "first", "3-4/4", "cd", "$"))
	if second, first := <-got, <-got; string(second.data) != "xyz" || string(first.data) != "abcd" {
		t.Fatalf("got %q and %q", second.data, first.data)
	}
	_ = conn.(*net.TCPConn).CloseWrite()
	answers, _ := io.ReadAll(in)
	_, rest, _ := strings.Cut(string(answers), "aaa1$\r\nMSRP ")
	id, _, _ := strings.Cut(rest, " ")
	paths := fmt.Sprintf("To-Path: %s\r\nFrom-Path: %s\r\n", e.remote, e.local)
	want := "MSRP aaa1 200 OK\r\n" + paths + "-------aaa1$\r\n" +
		"MSRP " + id + " REPORT\r\n" + paths + "Message-ID: second\r\nByte-Range: 1-3/3\r\nStatus: 000 200 OK\r\n-------" + id + "$\r\n" +
		"MSRP ccc1 501 unknown method\r\n" + paths + "-------ccc1$\r\n" +
		"MSRP aaa2 200 OK\r\n" + paths + "-------aaa2$\r\n"
	if string(answers) != want {
		t.Fatalf("got\n%s\nwant\n%s", answers, want)
	}
}

func TestABrokenMessageNeverEndsCleanly(t *testing.T) {
	for _, c := range []struct{ name, then, want string }{
		{"gap", chunk("aaa2", "mess", "4-4/4", "d", "$"), "starts at byte 4, not 3"},
		{"short", chunk("aaa2", "mess", "3-3/4", "c", "$"), "after 3 of 4 bytes"},
		{"long", chunk("aaa2", "mess", "3-*/4", "cde", "$"), "more than the declared 4"},
		{"new total", chunk("aaa2", "mess", "3-3/3", "c", "$"), "size changed"},
		{"bad range", chunk("aaa2", "mess", "3-9/4", "cd", "$"), "Byte-Range 3-9/4 is impossible"},
		{"garbage", "GET / HTTP/1.1\n", "not a start line"},
		{"long header", "MSRP aaa2 SEND\nX: " + strings.Repeat("y", 5000) + "\n", "bytes of headers"},
		{"silence", "", "sent nothing for"},
	} {
		t.Run(c.name, func(t *testing.T) {
			config, got := collect()
			if c.then == "" {
				config.Timeout = 20 * time.Millisecond
			}
			script(t, expect(t, nil, config), chunk("aaa1", "mess", "1-2/4", "ab", "+")+c.then)
			if r := <-got; r.err == nil || !strings.Contains(r.err.Error(), c.want) {
				t.Fatalf("got %v, want %q", r.err, c.want)
			}
		})
	}
}

func TestASenderGivesUpOnASilentPeer(t *testing.T) {
	e := expect(t, nil, Config{Timeout: 20 * time.Millisecond})
	script(t, e, "MSRP aaa1 SEND\nPATHS\nMessage-ID: bind\n-------aaa1$\n")
	s, err := e.Wait(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if err := send(t, s, []byte("x")); err == nil || !strings.Contains(err.Error(), "20ms") {
		t.Fatal(err)
	}
}
