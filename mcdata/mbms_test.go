package mcdata_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

// centre is a BM-SC on loopback that shows what it is given.
type centre struct {
	client *xmb.Client
	broken atomic.Pointer[string] // requests whose path contains this fail
	gone   chan struct{}          // a service was deleted

	mu       sync.Mutex
	ingested bytes.Buffer
	pulled   []string // URLs
	patches  []string
}

func (c *centre) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ingested.Write(p)
}

func (c *centre) tee(body io.ReadCloser) io.ReadCloser {
	return struct {
		io.Reader
		io.Closer
	}{io.TeeReader(body, c), body}
}

func (c *centre) note(list *[]string, entry string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*list = append(*list, entry)
}

func newCentre(t *testing.T) *centre {
	c, web := &centre{gone: make(chan struct{}, 100)}, httptest.NewUnstartedServer(nil)
	transport := &http.Transport{}
	puller := &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		c.note(&c.pulled, r.URL.String())
		resp, err := transport.RoundTrip(r)
		if err == nil {
			resp.Body = c.tee(resp.Body)
		}
		return resp, err
	})}
	server := must(bmsc.Open(t.Context(), bmsc.Config{
		Dir: t.TempDir(), BaseURL: "http://" + web.Listener.Addr().String(), HTTPClient: puller,
		Port: testenv.Group(t).Port(), AnnouncementGroup: testenv.Group(t), ExpectLoss: 0.05, RepairBackoff: 20 * time.Millisecond,
	}))(t)
	web.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if broken := c.broken.Load(); broken != nil && strings.Contains(r.URL.Path, *broken) {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		switch r.Method {
		case http.MethodPut:
			r.Body = c.tee(r.Body)
		case http.MethodPatch:
			patch, _ := io.ReadAll(r.Body)
			c.note(&c.patches, string(patch))
			r.Body = io.NopCloser(bytes.NewReader(patch))
		}
		if server.ServeHTTP(w, r); r.Method == http.MethodDelete && strings.HasPrefix(r.URL.Path, xmb.BasePath) {
			c.gone <- struct{}{}
		}
	})
	web.Start()
	t.Cleanup(func() {
		check(t, server.Close())
		web.Close()
		transport.CloseIdleConnections()
	})
	c.client = &xmb.Client{URL: web.URL, HTTP: web.Client()}
	return c
}

func (c *centre) serve(config *mcdata.Config) { config.BMSC = c.client }

// losing makes a member lose a share of the multicast packets.
func losing(share float64) func(*mcdata.ListenConfig) {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(1, 2))
	return func(c *mcdata.ListenConfig) {
		c.Drop = func() bool {
			mu.Lock()
			defer mu.Unlock()
			return random.Float64() < share
		}
	}
}

func TestEveryFlowReachesCleanLossyDeafAndLateMembers(t *testing.T) {
	t.Parallel()
	for _, flow := range []string{"push", "pull", "direct"} {
		for _, standing := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, pre-established %v", flow, standing), func(t *testing.T) {
				t.Parallel()
				testFlow(t, flow, standing)
			})
		}
	}
}

func testFlow(t *testing.T, flow string, standing bool) {
	c := newCentre(t)
	s := newSystem(t, c.serve, func(config *mcdata.Config) {
		config.Flow, config.Groups[0].PreEstablished = flow, standing
		config.Groups[0].Members = ids("ann", "bob", "cat", "dan", "eve")
	})
	clean, lossy, deaf := s.listen("bob"), s.listen("cat", losing(0.25)), s.listen("dan", losing(1))
	data := randomBytes(600_000)
	receipt := s.sendFile("ann", data, wire.Request{Group: fire, Via: wire.ViaMBMS, Disposition: wire.WantCompleted})

	// It was listening before the first packet, and so missed nothing.
	first := clean.expect(t, data)
	equal(t, first.RecoveredSymbols+first.RepairedBytes, 0)
	if f := lossy.expect(t, data); f.RecoveredSymbols == 0 {
		t.Error("FEC recovered nothing for the lossy member")
	}
	deaf.expect(t, data)
	equal(t, s.listen("eve").expect(t, data).Request.MBMS, nil)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed mbms", "cat": "completed mbms", "dan": "completed http", "eve": "completed http"})

	c.mu.Lock()
	inTheClear, size, pulled := bytes.Contains(c.ingested.Bytes(), data[:32]), c.ingested.Len(), strings.Join(c.pulled, " ")
	c.mu.Unlock()
	equal(t, size, len(data))
	equal(t, inTheClear, flow == "direct")
	equal(t, []bool{strings.Contains(pulled, "/broadcasts/"), strings.Contains(pulled, "/files/")}, []bool{flow == "pull", flow == "direct"})
	if bytes.Contains(first.Request.MBMS.Announcement, []byte("signature")) {
		t.Error("the announcement holds the signed URL")
	}

	if !standing {
		next(t, c.gone)
		equal(t, len(must(c.client.Services(t.Context()))(t)), 0)
		return
	}
	receipt = s.sendFile("ann", nil, wire.Request{Group: fire, Members: ids("bob"), Via: wire.ViaMBMS, Disposition: wire.WantCompleted})
	second := clean.expect(t, nil)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed mbms"})
	equal(t, []any{second.Via, second.Request.MBMS.ServiceID}, []any{wire.ViaMBMS, first.Request.MBMS.ServiceID})
	s.stop()
	next(t, c.gone)
}

func TestAutoCountsOnlyMembersThatHearMulticast(t *testing.T) {
	t.Parallel()
	c := newCentre(t)
	s := newSystem(t, c.serve)
	data := randomBytes(300_000) // a small file is not worth a count
	bob := s.listen("bob")
	send := func() wire.Via {
		receipt := s.sendFile("ann", data, wire.Request{Group: fire})
		equal(t, bob.expect(t, data).Via, receipt.Via)
		return receipt.Via
	}
	equal(t, send(), wire.ViaHTTP)
	s.listen("cat", losing(1)) // it joins the session, and hears nothing
	equal(t, send(), wire.ViaHTTP)

	// A probe has a deadline, which a loaded machine may miss. A new connection is probed anew.
	for range 5 {
		dan := s.listen("dan")
		if send() == wire.ViaMBMS {
			return
		}
		dan.stop()
		bob.stop()
		bob = s.listen("bob", func(c *mcdata.ListenConfig) { c.Dir = bob.dir })
	}
	t.Error("two members hear multicast, and MBMS was never chosen")
}

func TestTheGroupUsesHTTPWhenTheBMSCFails(t *testing.T) {
	t.Parallel()
	c := newCentre(t)
	s := newSystem(t, c.serve)
	bob, data := s.listen("bob"), randomBytes(10_000)
	for _, broken := range []string{"/", "/sessions", "/push/"} {
		c.broken.Store(&broken)
		receipt := s.sendFile("ann", data, wire.Request{Group: fire, Members: ids("bob"), Via: wire.ViaMBMS})
		equal(t, receipt.Via, wire.ViaHTTP)
		equal(t, bob.expect(t, data).Via, wire.ViaHTTP)
	}
}

func TestAServerThatStopsInMidBroadcastLeavesNobodyBehind(t *testing.T) {
	t.Parallel()
	c := newCentre(t)
	s := newSystem(t, c.serve, func(config *mcdata.Config) { config.MBMSRate = 200_000 })
	packets := make(chan bool, 1)
	bob := s.listen("bob", func(c *mcdata.ListenConfig) {
		c.Drop = func() bool {
			select {
			case packets <- true:
			default:
			}
			return false
		}
	})
	data := randomBytes(3_000_000) // two minutes on the air
	receipt := s.sendFile("ann", data, wire.Request{Group: fire, Members: ids("bob"), Via: wire.ViaMBMS, Disposition: wire.WantCompleted})
	next(t, packets)
	c.broken.Store(new("/xmb/")) // so the session outlives the server, as after a crash
	s.stop()
	c.broken.Store(nil)
	s.open()
	bob.expect(t, data)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed http"})
	next(t, c.gone)
}

func TestAServerThatStopsBetweenUploadAndBroadcastOffersTheFileAgain(t *testing.T) {
	t.Parallel()
	asked := make(chan struct{}, 100)
	silent := &xmb.Client{URL: "http://127.0.0.1", HTTP: &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		asked <- struct{}{}
		<-r.Context().Done()
		return nil, r.Context().Err()
	})}}
	s := newSystem(t, func(c *mcdata.Config) { c.BMSC = silent })
	bob, data := s.listen("bob"), randomBytes(1000)
	path := filepath.Join(t.TempDir(), "map.bin")
	check(t, os.WriteFile(path, data, 0o600))
	must(s.client("ann").SendFile(t.Context(), path, wire.Request{Group: fire, Via: wire.ViaMBMS}, mcdata.FileOptions{Media: true}))(t)
	next(t, asked)
	s.stop()
	s.config.BMSC = nil
	s.open()
	bob.expect(t, data)
}

// CTR alone would turn a changed byte on the air into a changed byte in the file.
func TestEachBroadcastHasItsOwnKeyAndAChangedOneIsNotKept(t *testing.T) {
	t.Parallel()
	c := newCentre(t)
	honest := c.client.HTTP.Transport
	var tamper atomic.Bool
	c.client.HTTP = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		if tamper.Load() && r.Method == http.MethodPut && !strings.HasPrefix(r.URL.Path, xmb.BasePath) {
			object, err := io.ReadAll(r.Body)
			if err != nil {
				return nil, err
			}
			object[len(object)/2] ^= 1
			r = r.Clone(r.Context())
			r.Body = io.NopCloser(bytes.NewReader(object))
		}
		return honest.RoundTrip(r)
	})}
	s := newSystem(t, c.serve)
	bob, data := s.listen("bob"), randomBytes(20_000)
	file := s.upload("ann", data)
	s.affiliate("ann")
	send := func() mcdata.ReceivedFile {
		must(s.client("ann").Submit(t.Context(), wire.Request{Kind: wire.FD, Group: fire, Via: wire.ViaMBMS, Content: file}))(t)
		return bob.expect(t, data)
	}
	first := send()
	tamper.Store(true)
	second := send()

	equal(t, []wire.Via{first.Via, second.Via}, []wire.Via{wire.ViaMBMS, wire.ViaHTTP})
	equal(t, len(first.Request.MBMS.Key), 32)
	equal(t, bytes.Equal(first.Request.MBMS.Key, second.Request.MBMS.Key), false)
	equal(t, leftovers(t, bob.dir), []string{first.Path})
}

func TestUrgencyRaisesThePriorityAtTheBMSC(t *testing.T) {
	t.Parallel()
	c := newCentre(t)
	s := newSystem(t, c.serve)
	s.affiliate("bob")
	level := func(sender string, r wire.Request) string {
		r.Group, r.Via = fire, wire.ViaMBMS
		s.sendFile(sender, []byte("x"), r)
		c.mu.Lock()
		defer c.mu.Unlock()
		all := strings.Split(strings.Join(c.patches, ""), `"arp-priority-level":`)
		return all[len(all)-1][:2]
	}
	equal(t, level("cat", wire.Request{}), "9,")
	equal(t, level("ann", wire.Request{ImminentPeril: true}), "3,")
	equal(t, level("ann", wire.Request{Emergency: true}), "1,")
	equal(t, level("cat", wire.Request{}), "1,")
	check(t, s.client("ann").CancelEmergency(t.Context(), fire))
	equal(t, level("cat", wire.Request{}), "3,")
}

// The BM-SC has none of our extensions and no optional feature.
func TestTheDefaultFlowNeedsOnlyStandardXMB(t *testing.T) {
	t.Parallel()
	c := newCentre(t)
	ours := c.client.HTTP.Transport
	c.client.HTTP = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		if strings.Contains(r.URL.Path, "/x-") || r.Method == http.MethodDelete && !strings.HasPrefix(r.URL.Path, xmb.BasePath) {
			t.Errorf("%s %s is not standard", r.Method, r.URL.Path)
		}
		if strings.Contains(r.Header.Get("3gpp-Required-Features"), ",") {
			return &http.Response{StatusCode: http.StatusPreconditionFailed, Body: http.NoBody}, nil
		}
		resp, err := ours.RoundTrip(r)
		if err != nil || !strings.HasPrefix(r.URL.Path, xmb.BasePath) {
			return resp, err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		return &http.Response{StatusCode: resp.StatusCode, Body: io.NopCloser(bytes.NewReader(bytes.ReplaceAll(body, []byte(`"x-`), []byte(`"y-`))))}, err
	})}
	s := newSystem(t, c.serve, func(config *mcdata.Config) { config.ExpectLoss, config.Groups[0].PreEstablished = 0.1, true })
	s.listen("bob")
	s.listen("cat", losing(1)) // only a notification tells it that it has missed the broadcast
	receipt := s.sendFile("ann", randomBytes(50_000), wire.Request{Group: fire, Members: ids("bob", "cat"), Via: wire.ViaMBMS})
	equal(t, receipt.Via, wire.ViaMBMS)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed mbms", "cat": "completed http"})
	c.mu.Lock()
	defer c.mu.Unlock()
	if patches := strings.Join(c.patches, ""); strings.Contains(patches, `"x-`) || strings.Contains(patches, "mc-extension") {
		t.Errorf("the patches are %s", patches)
	}
}
