package diameter

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	testApplication = 16777335
	testCommand     = 8388662
)

var (
	number = TGPP("Number", 3516)
	box    = TGPP("Box", 3509)
)

func node(host string) *Node {
	return &Node{Host: host, Realm: "example.org", Application: testApplication, Logger: slog.New(slog.DiscardHandler)}
}

func background(t *testing.T, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

// serve starts a server that admits as.example.org, and counts the requests that it carries out.
func serve(t *testing.T, watchdog time.Duration) (address string, done *atomic.Int32, connected <-chan *Conn) {
	n, conns := node("bmsc.example.org"), make(chan *Conn, 100)
	n.Watchdog, done = watchdog, new(atomic.Int32)
	n.Handlers = map[uint32]Handler{testCommand: func(_ *Conn, m *Message) ([]AVP, error) {
		m.Understand(box)
		group := m.Group(box)
		group.Require(number)
		value := group.Within(number, 1, 9)
		if m.Err() != nil {
			return nil, m.Err()
		}
		done.Add(1)
		return []AVP{number.Uint(value)}, nil
	}}
	s := &Server{
		Node: n, Known: netip.Addr.IsLoopback,
		Admit: func(c *Conn) bool { return c.Host == "as.example.org" }, Connected: func(c *Conn) { conns <- c },
	}
	listener := listen(t)
	background(t, func(ctx context.Context) { s.Serve(ctx, listener) })
	return listener.Addr().String(), done, conns
}

func request(application, command uint32, avps ...AVP) []byte {
	return encode(asRequest(header{application: application, command: command}), avps)
}

func hello(host string, application uint32, more ...AVP) []byte {
	return request(0, capabilitiesExchange, slices.Concat(node(host).origin(), more, []AVP{AuthApplicationID.Uint(application)})...)
}

func action(avps ...AVP) []byte {
	first := []AVP{SessionID.Text("s;1;2"), AuthApplicationID.Uint(testApplication), DestinationRealm.Text("Example.org")}
	return request(testApplication, testCommand, slices.Concat(first, node("as.example.org").origin(), avps)...)
}

func connect(t *testing.T, address string) net.Conn {
	socket, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	return socket
}

func ask(t *testing.T, socket net.Conn, b []byte) *Message {
	t.Helper()
	if _, err := socket.Write(b); err != nil {
		t.Fatal(err)
	}
	m, err := Read(socket)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func patched(b []byte, at int, with ...byte) []byte {
	copy(b[(at+len(b))%len(b):], with)
	return b
}

func TestFaultyRequestsGetTheirResultCodes(t *testing.T) {
	address, done, _ := serve(t, 0)
	good := box.Group(number.Uint(3))
	for name, c := range map[string]struct {
		request []byte
		result  uint32
		failed  uint32 // the code in Failed-AVP
		closes  bool
	}{
		"another command":      {request: patched(action(good), 7, 1), result: 3001},
		"another host":         {request: action(good, DestinationHost.Text("x.example.org")), result: 3002},
		"another realm":        {request: bytes.Replace(action(good), []byte("Example"), []byte("Another"), 1), result: 3003},
		"another application":  {request: patched(action(good), 11, 1), result: 3007},
		"the error bit":        {request: patched(action(good), 4, 0xa0), result: 3008},
		"an unknown M bit":     {request: action(good, TGPP("", 9999).Uint(1)), result: 5001, failed: 9999},
		"a value out of range": {request: action(box.Group(number.Uint(10))), result: 5004, failed: number.Code},
		"a missing member":     {request: action(box.Group()), result: 5005, failed: number.Code},
		"no session":           {request: request(testApplication, testCommand, good), result: 5005, failed: SessionID.Code},
		"a repetition":         {request: action(good, good), result: 5009, failed: box.Code},
		"another version":      {request: patched(action(good), 0, 2)[:20], result: 5011, closes: true},
		"a short value":        {request: action(box.Group(number.Text("x"))), result: 5014, failed: number.Code},
		"a long member":        {request: patched(action(good), -9, 200), result: 5014, failed: box.Code},
		"a long AVP":           {request: patched(action(good), -21, 200), result: 5014, failed: box.Code},
		"a huge message":       {request: patched(action(good), 1, 0xff)[:20], result: 5015, closes: true},
	} {
		socket := connect(t, address)
		ask(t, socket, hello("AS.example.org", testApplication))
		m := ask(t, socket, c.request)
		if got := m.Uint(resultCode); got != c.result || (m.header.flags&flagError != 0) != (got < 4000) {
			t.Errorf("%s: result %d with flags %#x, want %d", name, got, m.header.flags, c.result)
		}
		if failed := m.Bytes(failedAVP); c.failed != 0 && (len(failed) < 4 || binary.BigEndian.Uint32(failed) != c.failed) {
			t.Errorf("%s: Failed-AVP is %x", name, failed)
		}
		if done.Load() != 0 {
			t.Fatalf("%s was carried out", name)
		}
		if c.closes {
			if _, err := Read(socket); err == nil {
				t.Errorf("%s: the connection goes on", name)
			}
		} else if m := ask(t, socket, action(good, Attribute{Code: 9999, Optional: true}.Uint(1), proxyInfo.Group(number.Uint(7)))); m.result() != nil ||
			m.Uint(number) != 3 || m.Group(proxyInfo).Uint(number) != 7 || done.Swap(0) != 1 {
			t.Errorf("after %s: %v", name, m.result())
		}
		socket.Close()
	}
}

func TestCapabilitiesDecideWhoConnects(t *testing.T) {
	address, done, _ := serve(t, 0)
	for want, b := range map[uint32][]byte{
		2001: hello("as.example.org", relayApplication),
		3010: hello("stranger.example.org", testApplication),
		5004: hello("as\x1b[2J", testApplication),
		5010: hello("as.example.org", 4),
		5017: hello("as.example.org", testApplication, inbandSecurityID.Uint(1)),
	} {
		socket := connect(t, address)
		if got := ask(t, socket, b).Uint(resultCode); got != want {
			t.Errorf("result %d, want %d", got, want)
		}
		if want != 2001 {
			if _, err := Read(socket); err == nil {
				t.Errorf("the connection goes on after %d", want)
			}
		}
		socket.Close()
	}
	socket := connect(t, address)
	_, _ = socket.Write(action(box.Group(number.Uint(1))))
	if _, err := Read(socket); err == nil || done.Load() != 0 {
		t.Error("a request before the capabilities was answered")
	}
}

func TestARetransmissionIsNotCarriedOutTwice(t *testing.T) {
	address, done, _ := serve(t, 0)
	b := action(box.Group(number.Uint(3)))
	for range 2 {
		socket := connect(t, address)
		ask(t, socket, hello("as.example.org", testApplication))
		if m := ask(t, socket, b); m.Uint(number) != 3 || done.Load() != 1 {
			t.Errorf("carried out %d times: %v", done.Load(), m.result())
		}
		b[4] |= flagRetransmitted
		socket.Close()
	}
}

func TestTheWatchdogEndsASilentConnection(t *testing.T) {
	address, _, _ := serve(t, 10*time.Millisecond)
	socket := connect(t, address)
	ask(t, socket, hello("as.example.org", testApplication))
	if m, err := Read(socket); err != nil || m.Command != deviceWatchdog || !m.isRequest() {
		t.Fatalf("got %+v, %v", m, err)
	}
	if _, err := Read(socket); err == nil {
		t.Error("the connection goes on")
	}
}

func TestAClientConnectsAgain(t *testing.T) {
	address, _, connected := serve(t, 0)
	client := NewClient(node("as.example.org"), address)
	stop := background(t, client.Run)
	for range 2 {
		far := <-connected
		conn, err := client.Conn(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		realm := DestinationRealm.Text("example.org")
		if m, err := conn.Request(t.Context(), testCommand, "s", realm, box.Group(number.Uint(5))); err != nil || m.Uint(number) != 5 {
			t.Fatal(err)
		}
		_, err = conn.Request(t.Context(), testCommand, "s", realm)
		if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Code != 5005 || !refusal.Permanent() {
			t.Fatal(err)
		}
		far.close(nil)
		<-conn.life.Done()
	}
	far := <-connected
	if _, err := client.Conn(t.Context()); err != nil {
		t.Fatal(err)
	}
	stop()
	<-far.life.Done()
	if cause := context.Cause(far.life); cause.Error() != "the peer disconnected" {
		t.Errorf("the client left without a word: %v", cause)
	}
}

func TestURIs(t *testing.T) {
	for uri, want := range map[string]string{
		"aaa://pcrf.example.org": "pcrf.example.org:3868", "AAA://[::1]:5000;transport=tcp": "[::1]:5000",
		"pcrf:3868": "", "aaas://pcrf": "", "aaa://pcrf;transport=sctp": "", "aaa://pcrf:70000": "", "aaa://": "",
	} {
		if got, err := ParseURI(uri); got != want || (err == nil) != (want != "") {
			t.Errorf("%s: %q, %v", uri, got, err)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(hello("as.example.org", testApplication))
	f.Add(action(box.Group(number.Uint(3)), Features(3)))
	f.Fuzz(func(t *testing.T, b []byte) {
		m, _ := Read(bytes.NewReader(b))
		if m == nil {
			return
		}
		c := &Conn{node: node("bmsc.example.org")}
		_, _ = c.handle(m)
		_, _, _, _ = c.learn(m), m.result(), m.Features(), m.Group(box).Time(number)
		if refusal, ok := errors.AsType[*Error](m.Err()); ok {
			answer := encode(header{}, refusal.avps())
			if m, err := Read(bytes.NewReader(answer)); len(answer) <= maxMessage && (err != nil || m.Uint(resultCode) != refusal.Code) {
				t.Errorf("the refusal cannot be read: %v", err)
			}
		}
	})
}
