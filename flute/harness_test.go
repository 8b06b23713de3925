package flute

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/fec"
)

type memory struct{ *bytes.Reader }

func (memory) Close() error { return nil }

func randomBytes(seed, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(b)
	return b
}

func sourceOf(t testing.TB, policy fec.Policy, location string, data []byte) Source {
	t.Helper()
	plans, err := policy.Plan([]int64{int64(len(data))}, 1e-6)
	if err != nil {
		t.Fatal(err)
	}
	sum := xxhash.New()
	_, _ = sum.Write(data)
	return Source{
		File: File{Location: location, ContentLength: int64(len(data)), XXH64: sum.Sum(nil)}, Plan: plans[0],
		Open: func() (Content, error) { return memory{bytes.NewReader(data)}, nil },
	}
}

// air runs a Sender on a clock that moves a millisecond a packet.
type air struct {
	*Sender
	t      testing.TB
	now    time.Time
	events []Event
}

func newAir(t testing.TB, cfg SenderConfig) *air {
	t.Helper()
	s, err := NewSender(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return &air{Sender: s, t: t, now: epoch}
}

func (a *air) add(src Source) File {
	a.t.Helper()
	f, err := a.Add(src)
	if err != nil {
		a.t.Fatal(err)
	}
	return f
}

// next returns the next datagram, or nil when all is sent.
func (a *air) next() []byte {
	for {
		var b Batch
		wake := a.Fill(&b, a.now, 1)
		a.events = append(a.events, b.Events...)
		switch {
		case len(b.Lengths) > 0:
			a.now = a.now.Add(time.Millisecond)
			return b.Data
		case wake.IsZero():
			return nil
		}
		a.now = wake
	}
}

func (a *air) drain() (datagrams [][]byte) {
	for d := a.next(); d != nil; d = a.next() {
		datagrams = append(datagrams, d)
	}
	return datagrams
}

func parse(t testing.TB, datagram []byte) (p Packet, sbn, esi int) {
	t.Helper()
	err := p.Parse(datagram)
	if err == nil {
		sbn, esi, _, err = ParsePayloadID(p.Payload, p.Codepoint)
	}
	if err != nil {
		t.Fatal(err)
	}
	return p, sbn, esi
}

// collector keeps the symbols of one object.
type collector struct {
	file            File
	symbols         map[[2]int][]byte
	ended, released bool
}

func (c *collector) Symbols(sbn, esi int, data []byte) {
	for e := c.file.OTI.SymbolLength; len(data) > 0; esi, data = esi+1, data[min(e, len(data)):] {
		symbol := make([]byte, e)
		copy(symbol, data)
		c.symbols[[2]int{sbn, esi}] = symbol
	}
}

func (c *collector) Ended()   { c.ended = true }
func (c *collector) Release() { c.released = true }

// content decodes the object, or returns nil.
func (c *collector) content() []byte {
	oti := c.file.OTI
	out := []byte{}
	for sbn := range oti.Partition().Blocks() {
		k := oti.Partition().K(sbn)
		source := make([]byte, k*oti.SymbolLength)
		var missing, esis []int
		var repair [][]byte
		for esi := range k {
			if copy(source[esi*oti.SymbolLength:], c.symbols[[2]int{sbn, esi}]) == 0 {
				missing = append(missing, esi)
			}
		}
		for at, symbol := range c.symbols {
			if at[0] == sbn && at[1] >= k {
				esis, repair = append(esis, at[1]), append(repair, symbol)
			}
		}
		if new(fec.Decoder).Decode(oti, source, missing, esis, repair) != nil {
			return nil
		}
		block := make([]byte, len(source))
		oti.FromSymbols(block, source)
		out = append(out, block...)
	}
	return out[:oti.TransferLength]
}

// ear is a Receiver that collects every object.
type ear struct {
	*Receiver
	objects []*collector
	faulty  []File
}

var (
	testSource = netip.MustParseAddrPort("192.0.2.1:5000")
	testGroup  = netip.MustParseAddrPort("233.252.0.1:4001")
)

func newEar(accept func(Channel) bool) *ear {
	e := new(ear)
	e.Receiver = NewReceiver(ReceiverConfig{Accept: accept, Open: func(_ *Session, f File) Object {
		if f.Err != nil {
			e.faulty = append(e.faulty, f)
			return nil
		}
		c := &collector{file: f, symbols: map[[2]int][]byte{}}
		e.objects = append(e.objects, c)
		return c
	}})
	return e
}

func (e *ear) hear(datagrams ...[]byte) {
	for _, d := range datagrams {
		e.Push(testSource, testGroup, d, epoch)
	}
}

// newest returns the last object opened for a location.
func (e *ear) newest(location string) (c *collector) {
	for _, o := range e.objects {
		if o.file.Location == location {
			c = o
		}
	}
	return c
}

func (e *ear) expect(t testing.TB, location string, want []byte) {
	t.Helper()
	c := e.newest(location)
	if c == nil {
		t.Fatalf("%s was never described; %+v", location, e.Stats())
	}
	if got := c.content(); got == nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: got %d bytes that differ from the %d sent; %+v", location, len(got), len(want), e.Stats())
	}
}

// tablePacket is a whole FDT in one No-Code packet.
func tablePacket(instance uint32, doc string) []byte {
	fti := appendFTI(nil, fec.OTI{TransferLength: int64(len(doc)), SymbolLength: 1400, MaxBlockLength: 64})
	return (&Packet{TSI: 1, Version: 1, Instance: instance, FTI: fti, Payload: append(make([]byte, 4), doc...)}).Append(nil)
}

// tableWith is an FDT with 4-byte No-Code symbols that is valid at the epoch.
func tableWith(files string) string {
	return `<FDT-Instance Expires="3976218000" FEC-OTI-Encoding-Symbol-Length="4" FEC-OTI-Maximum-Source-Block-Length="64">` + files + `</FDT-Instance>`
}

func dataPacket(toi uint64, esi int, data string) []byte {
	return (&Packet{TSI: 1, TOI: toi, Payload: append(AppendPayloadID(nil, fec.NoCode, 0, esi, 0), data...)}).Append(nil)
}
