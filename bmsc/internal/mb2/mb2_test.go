package mb2

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/mb2u"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const ann, bob = "ann.example.org", "bob.example.org"

// rig is a server whose clock the test moves. Nobody connects to it.
type rig struct {
	*Server
	t   testing.TB
	now time.Time
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t testing.TB, sessions ...link.Class) *rig {
	log := slog.New(slog.DiscardHandler)
	db, err := store.Open(t.Context(), filepath.Join(t.TempDir(), "bmsc.db"), 0, log)
	must(t, err)
	groups, err := pool.New(netip.MustParsePrefix("239.193.0.0/16"), 4001)
	must(t, err)
	loopback := []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	r := &rig{t: t, now: time.Now()}
	r.open(Config{
		Peers: map[string][]netip.Prefix{ann: loopback, bob: loopback}, FirstPort: 26000, LastPort: 26999,
		MaxTMGIs: 8, Lifetime: time.Hour, Heartbeat: day, Store: db, Pool: groups, Logger: log,
		NewTMGI:  func() store.TMGI { return store.TMGI(db.Next("session") << 24) },
		Plane:    &mb2u.Plane{Config: mb2u.Config{Link: link.New(0), Logger: log}},
		LinkRate: 10, Sessions: func() []link.Class { return sessions },
	})
	t.Cleanup(func() { r.Close(); db.Close() })
	return r
}

func (r *rig) open(c Config) {
	var err error
	r.Server, err = Open(r.t.Context(), c)
	must(r.t, err)
	r.clock = func() time.Time { return r.now }
}

func (r *rig) pass(d time.Duration) {
	r.now = r.now.Add(d)
	must(r.t, r.apply(func(*change) {}))
}

func encode(avps ...diameter.AVP) []byte {
	body := diameter.Attribute{}.Group(avps...).Value
	return slices.Concat(octets(1<<24|uint64(20+len(body)), 4), make([]byte, 16), body)
}

func gar(host string, avps ...diameter.AVP) []byte {
	return encode(append(avps, diameter.OriginHost.Text(host), diameter.AuthSessionState.Uint(1))...)
}

func (r *rig) try(host string, request []byte) (*diameter.Message, error) {
	m, err := diameter.Read(bytes.NewReader(request))
	if err != nil {
		return nil, err
	}
	avps, err := r.act(&diameter.Conn{Host: host, Local: netip.MustParseAddr("127.0.0.1")}, m)
	answer, _ := diameter.Read(bytes.NewReader(encode(avps...)))
	return answer, err
}

func startRequest(guaranteed, level, capability, vulnerability uint32, more ...diameter.AVP) diameter.AVP {
	arp := allocationRetentionPriority.Group(priorityLevel.Uint(level), preemptionCapability.Uint(capability), preemptionVulnerability.Uint(vulnerability))
	return bearerRequestAVP.Group(append(more,
		startStopIndication.Uint(indicationStart), serviceArea.Bytes([]byte{0, 0, 1}), qosInformation.Group(guaranteedBitrateDL.Uint(guaranteed), arp))...)
}

func (r *rig) start(host string, request diameter.AVP) (result uint32) {
	r.t.Helper()
	answer, err := r.try(host, gar(host, request))
	must(r.t, err)
	return answer.Group(bearerResponse).Uint(bearerResult)
}

func (r *rig) levels(host string) (levels []int) {
	for _, b := range r.records[host].Bearers {
		levels = append(levels, b.QoS.ARP.Level)
	}
	return levels
}

func TestGuaranteesGoByPriority(t *testing.T) {
	const yes, no = 0, 1
	r := newRig(t, link.Class{Guaranteed: 2, Level: 12}, link.Class{Guaranteed: 1, Level: 14, Vulnerable: true})
	for i, c := range []struct {
		host    string
		request diameter.AVP
		result  uint32
		ann     []int // the levels of her bearers afterwards
	}{
		{ann, startRequest(2, 10, no, yes), success, []int{10}},
		{ann, startRequest(2, 9, no, yes), success, []int{10, 9}},
		{ann, startRequest(2, 11, no, no), success, []int{10, 9, 11}},
		{bob, startRequest(2, 1, no, no), resourcesExceeded, []int{10, 9, 11}},  // it may not pre-empt
		{bob, startRequest(7, 1, yes, no), resourcesExceeded, []int{10, 9, 11}}, // not even all that yield would do
		{bob, startRequest(2, 1, yes, no), success, []int{10, 9, 11}},           // the session gives way
		{bob, startRequest(1, 10, yes, no), resourcesExceeded, []int{10, 9, 11}},
		{bob, startRequest(1, 1, yes, no), success, []int{9, 11}},
	} {
		if result := r.start(c.host, c.request); result != c.result || !slices.Equal(r.levels(ann), c.ann) {
			t.Fatalf("step %d: result %d, and the levels are %v", i, result, r.levels(ann))
		}
	}
	if notices := r.records[ann].Notices; len(notices) != 1 || notices[0].Event != eventTerminated || len(r.ports) != 4 || len(r.records[bob].TMGIs) != 2 {
		t.Errorf("notices %v, %d ports, TMGIs %v", notices, len(r.ports), r.records[bob].TMGIs)
	}
}

func TestRenewalAndExpiry(t *testing.T) {
	r := newRig(t)
	r.start(ann, startRequest(1, 5, 0, 0))
	id := r.records[ann].Bearers[0].BearerID
	renew := tmgiAllocationRequest.Group(tmgiNumber.Uint(0), encodeTMGI(id.TMGI))
	r.pass(59 * time.Minute)
	for host, want := range map[string]uint32{ann: success, bob: unauthorized} {
		if answer, err := r.try(host, gar(host, renew)); err != nil || answer.Group(tmgiAllocationResponse).Uint(tmgiAllocationResult) != want {
			t.Fatalf("renewal by %s: %v", host, err)
		}
	}
	if r.pass(59 * time.Minute); len(r.ports) != 1 {
		t.Fatal("the renewal did not count")
	}
	r.pass(time.Minute)
	r.Close()
	r.open(r.Config) // the notices are kept for the peer
	want := []store.Notice{{BearerID: store.BearerID{TMGI: id.TMGI}}, {BearerID: id, Event: eventTerminated}}
	if p := r.records[ann]; len(r.ports)+len(p.TMGIs) != 0 || !slices.Equal(p.Notices, want) {
		t.Errorf("got %+v", p)
	}
}

func TestWhatCannotBeStoredIsNotDone(t *testing.T) {
	r := newRig(t)
	r.start(ann, startRequest(6, 9, 0, 0))
	before := r.records[ann]
	must(t, r.Store.Close())
	_, err := r.try(bob, gar(bob, startRequest(6, 1, 0, 0)))
	if _, open := r.ports[before.Bearers[0].BearerID]; !errors.Is(err, store.ErrClosed) || !open || len(r.ports) != 1 || r.records[ann] != before {
		t.Errorf("%v, with ports %v", err, r.ports)
	}
}

func TestAPeerThatIsNoLongerListedLosesItsBearers(t *testing.T) {
	r := newRig(t)
	r.start(ann, startRequest(1, 9, 0, 0))
	r.start(bob, startRequest(1, 9, 0, 0))
	r.Close()
	delete(r.Peers, bob)
	r.open(r.Config)
	must(t, r.Store.Flush())
	if stored, err := r.Store.Peers(t.Context()); err != nil || len(stored) != 1 || len(stored[ann].Bearers) != 1 {
		t.Errorf("stored %v, %v", stored, err)
	}
}

func TestABearerWhosePortIsTakenEnds(t *testing.T) {
	r := newRig(t)
	r.start(ann, startRequest(1, 9, 0, 0))
	r.Close()
	other, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(r.records[ann].Bearers[0].Port))
	must(t, err)
	defer other.Close()
	r.Heartbeat = time.Minute
	if r.open(r.Config); r.Err() == nil || r.Status().Bearers[0].State != "failed" {
		t.Errorf("all seems well: %+v", r.Status())
	}
	r.peers[ann].hear(r.now.Add(10*time.Minute), nil)
	r.pass(10 * time.Minute)
	if p := r.records[ann]; r.Err() != nil || len(p.Bearers) != 0 || len(p.TMGIs) != 1 || len(p.Notices) != 1 {
		t.Errorf("%v, and the peer has %+v", r.Err(), p)
	}
}

func TestCodings(t *testing.T) {
	for d, want := range map[time.Duration]string{time.Hour: "\x07\x08\x00", MaxLifetime: "\x00\x00\x12", day + time.Second: "\x00\x00\x81", 0: "\x00\x00\x80"} {
		if got := string(encodeDuration(d).Value); got != want {
			t.Errorf("%v is %x", d, got)
		}
	}
	for value, want := range map[string]*store.Area{
		"\x01\x01\x02\x00\x03": {Codes: []uint16{3, 258}}, "": nil, "\x00": nil, "\x01\x00\x01": nil, "\x00\x00\x01\x00": nil,
	} {
		m, _ := diameter.Read(bytes.NewReader(encode(serviceArea.Text(value))))
		if got := decodeArea(m.Fields); !reflect.DeepEqual(got, want) || (m.Err() == nil) != (want != nil) {
			t.Errorf("%x is %v, %v", value, got, m.Err())
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add(gar(ann, startRequest(1, 5, 0, 0, cellList.Bytes(make([]byte, 9)), startTime.Uint(1)), restartCounter.Uint(1)))
	f.Add(gar(ann, tmgiAllocationRequest.Group(tmgiNumber.Uint(2), encodeTMGI(1<<24)), tmgiDeallocationRequest.Group()))
	f.Add(gar(ann, bearerRequestAVP.Group(append(encodeID(store.BearerID{TMGI: 1 << 24, Flow: 1}), startStopIndication.Uint(indicationUpdate))...)))
	r := newRig(f)
	f.Fuzz(func(t *testing.T, request []byte) {
		before := r.records[ann]
		_, err := r.try(ann, request)
		if p := r.records[ann]; err != nil && p != before || len(p.TMGIs) > r.MaxTMGIs || len(p.Bearers) != len(r.ports) {
			t.Errorf("%v, and the peer has %+v", err, p)
		}
	})
}
