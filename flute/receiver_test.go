package flute

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/fec"
)

const fileA = `<File TOI="1" Content-Location="a" Content-Length="6"/>`

var packetsA = [][]byte{dataPacket(1, 0, "abcd"), dataPacket(1, 1, "ef")}

func TestSenderRestart(t *testing.T) {
	heard := newEar(nil)
	for i, name := range []string{"a", "b", "a"} { // each from TOI 1 and instance 0, on one source port
		a := newAir(t, SenderConfig{})
		a.add(sourceOf(t, plain, name, randomBytes(i, 3000)))
		heard.hear(a.drain()...)
		heard.expect(t, name, randomBytes(i, 3000))
	}
}

func TestDataBeforeItsFDT(t *testing.T) {
	heard := newEar(nil)
	heard.hear(packetsA...)
	if orphans := heard.Orphans(); len(orphans) != 0 {
		t.Errorf("two packets already count as a session: %v", orphans)
	}
	flood := dataPacket(2, 0, strings.Repeat("x", 60000))
	heard.hear(tablePacket(0, tableWith(fileA)))
	heard.expect(t, "a", []byte("abcdef"))
	for range 2 * holdBytes / len(flood) {
		heard.hear(flood)
	}
	if heard.held.bytes > holdBytes+holdChunk || heard.Stats().Undescribed == 0 || len(heard.Orphans()) != 1 {
		t.Errorf("holds %d bytes; %+v; orphans %v", heard.held.bytes, heard.Stats(), heard.Orphans())
	}
}

func TestLongDescriptionsAreBounded(t *testing.T) {
	opened := 0
	var first File
	r := NewReceiver(ReceiverConfig{Open: func(_ *Session, f File) Object {
		if opened++; opened == 1 {
			first = f
		}
		return discard{}
	}})
	r.maxDescribed = 10 * 5000
	describe := func(toi int) *Session {
		file := fmt.Sprintf(`<File TOI="%d" Content-Location="%[1]d" Content-Length="6" Content-Type="%s"/>`, toi, strings.Repeat("x", 4400))
		return r.Push(testSource, testGroup, tablePacket(uint32(toi), tableWith(file)), epoch)
	}
	var s *Session
	for toi := range 12 {
		s = describe(1 + toi)
	}
	if opened != 10 || r.Stats().BadFDTs != 2 || s.FDTErr == nil {
		t.Fatalf("%d files opened; %+v; %v", opened, r.Stats(), s.FDTErr)
	}
	s.Finish(&first)
	if describe(13); opened != 11 {
		t.Error("a finished file left no room")
	}
	if r.Drop(func(Channel) bool { return true }); r.described != 0 {
		t.Errorf("%d bytes are still counted", r.described)
	}
}

func TestARefusedDescriptionStillEndsTheFileThatHadItsTOI(t *testing.T) {
	heard := newEar(nil)
	heard.maxDescribed = 600
	other := `<File TOI="1" Content-Location="` + strings.Repeat("b", 100) + `" Content-Length="6"/>`
	heard.hear(tablePacket(0, tableWith(fileA)), packetsA[0], tablePacket(1, tableWith(other)), packetsA[1])
	if heard.entries != 0 || heard.held.bytes == 0 {
		t.Errorf("%d entries are left, and %d bytes wait for a description", heard.entries, heard.held.bytes)
	}
}

func TestTransferLengthFromEXTFTI(t *testing.T) {
	table := tablePacket(0, tableWith(`<File TOI="1" Content-Location="a" Content-Length="100" Content-Encoding="gzip"/>`))
	fti := appendFTI(nil, fec.OTI{TransferLength: 6, SymbolLength: 4, MaxBlockLength: 64})
	withFTI := (&Packet{TSI: 1, TOI: 1, FTI: fti, Payload: []byte("\x00\x00\x00\x01ef")}).Append(nil)
	for _, order := range [][][]byte{{table, packetsA[0], withFTI}, {packetsA[0], withFTI, table}} {
		heard := newEar(nil)
		heard.hear(order...)
		heard.expect(t, "a", []byte("abcdef"))
	}
	heard := newEar(nil)
	heard.hear(table, packetsA[0], packetsA[1])
	if orphans := heard.Orphans(); len(heard.objects) != 0 || len(orphans) != 1 || !strings.Contains(orphans[0].Err.Error(), "Transfer-Length") {
		t.Errorf("without EXT_FTI: %d objects, orphans %v", len(heard.objects), orphans)
	}
}

func TestStrayPacketsAreCounted(t *testing.T) {
	heard := newEar(func(ch Channel) bool { return ch.TSI == 1 })
	vast := appendFTI(nil, fec.OTI{TransferLength: 1 << 47, SymbolLength: 1, MaxBlockLength: 64})
	heard.hear(
		tablePacket(0, tableWith(fileA)), packetsA[0],
		(&Packet{TSI: 2, TOI: 1}).Append(nil), nil, []byte{0x10, 0x10, 3},
		dataPacket(1, 2, "ghij"), dataPacket(1, 0, "ab"), dataPacket(1, 1, "e"),
		(&Packet{TSI: 1, Version: 1, Instance: 5, FTI: vast, Payload: []byte{0, 0, 0, 0, 1}}).Append(nil),
		packetsA[1],
	)
	heard.expect(t, "a", []byte("abcdef"))
	if got, want := heard.Stats(), (ReceiverStats{Packets: 10, Foreign: 1, Malformed: 6}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestOversizeSymbolAndEarlyCloseFlag(t *testing.T) {
	heard := newEar(nil)
	closing := (&Packet{TSI: 1, TOI: 1, CloseObject: true}).Append(nil)
	heard.hear(tablePacket(0, tableWith(fileA)), closing, dataPacket(1, 0, "abcdef"))
	heard.expect(t, "a", []byte("abcdef"))
	if !heard.newest("a").ended {
		t.Error("the flag was not passed on")
	}
}

func TestCompressedFDTs(t *testing.T) {
	for cenc, wrap := range map[uint8]func(io.Writer) io.WriteCloser{
		1: func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
		2: func(w io.Writer) io.WriteCloser { fw, _ := flate.NewWriter(w, 1); return fw },
		3: func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
	} {
		heard := newEar(nil)
		docs := []string{tableWith(fileA)}
		if cenc == 2 {
			docs = append(docs, tableWith(strings.Repeat(" ", maxFDTBytes)))
		}
		for _, doc := range docs {
			var packed bytes.Buffer
			w := wrap(&packed)
			if _, err := io.WriteString(w, doc); errors.Join(err, w.Close()) != nil {
				t.Fatal(err)
			}
			var p Packet
			if err := p.Parse(tablePacket(0, packed.String())); err != nil {
				t.Fatal(err)
			}
			p.CENC = cenc
			heard.hear(p.Append(nil))
		}
		heard.hear(packetsA...)
		heard.expect(t, "a", []byte("abcdef"))
		if bad := heard.Stats().BadFDTs; bad != uint64(len(docs)-1) {
			t.Errorf("algorithm %d: %d bad FDTs", cenc, bad)
		}
	}
}

func TestFDTUnderEveryCode(t *testing.T) {
	doc := []byte(tableWith(fileA))
	for _, oti := range []fec.OTI{
		{ID: fec.ReedSolomon, MaxBlockLength: 32, Dialect: fec.RFC},
		{ID: fec.Raptor, Blocks: 1, SubBlocks: 2, Alignment: 4},
		{ID: fec.RaptorQ, Blocks: 1, SubBlocks: 1, Alignment: 4},
	} {
		oti.TransferLength, oti.SymbolLength = int64(len(doc)), 16
		k := oti.Partition().K(0)
		symbols := make([]byte, 3*k*16)
		oti.ToSymbols(symbols[:k*16], doc)
		if err := new(fec.Encoder).Encode(oti, symbols[:k*16], k, symbols[k*16:]); err != nil {
			t.Fatal(err)
		}
		fti := appendFTI(nil, oti)
		switch oti.ID {
		case fec.Raptor:
			fti = append(fti[:10], schemeInfo(oti)...)
		case fec.RaptorQ:
			fti = slices.Concat(fti[1:6], []byte{0, 0, 16}, schemeInfo(oti), []byte{0, 0})
		}
		heard := newEar(nil)
		for esi := 3; esi < 3*k; esi++ {
			payload := append(AppendPayloadID(nil, oti.ID, 0, esi, k), symbols[esi*16:][:16]...)
			heard.hear((&Packet{TSI: 1, Codepoint: oti.ID, Version: 2, FTI: fti, Payload: payload}).Append(nil))
		}
		heard.hear(packetsA...)
		heard.expect(t, "a", []byte("abcdef"))
	}
}

func TestVersionsAndReusedInstanceIDs(t *testing.T) {
	heard := newEar(nil)
	older, newer := tablePacket(instanceMask, tableWith(fileA)), tablePacket(0, tableWith(`<File TOI="2" Content-Location="a" Content-Length="2"/>`))
	heard.hear(older, newer, tablePacket(instanceMask-1, tableWith(fileA)), packetsA[0], dataPacket(2, 0, "v2"))
	heard.expect(t, "a", []byte("v2"))
	if len(heard.objects) != 2 || !heard.objects[0].released {
		t.Errorf("%d objects; the first released: %v", len(heard.objects), heard.objects[0].released)
	}
	heard.hear(tablePacket(0, tableWith(`<File TOI="3" Content-Location="b" Content-Length="1"/>`)), dataPacket(3, 0, "b"))
	heard.expect(t, "b", []byte("b"))
}

func TestExpiry(t *testing.T) {
	heard := newEar(nil)
	table, later := tablePacket(0, tableWith(fileA)), epoch.Add(2*time.Hour)
	heard.hear(table, packetsA[0])
	heard.Push(testSource, testGroup, packetsA[1], later)
	if s := heard.Push(testSource, testGroup, table, later); len(heard.objects[0].symbols) != 1 || !heard.objects[0].released || s.FDTErr == nil {
		t.Errorf("an expired FDT was applied: %+v", heard.objects[0])
	}

	// EXT_TIME makes up for a clock that is years off.
	a, heard := newAir(t, SenderConfig{}), newEar(nil)
	a.add(sourceOf(t, plain, "a", []byte("a")))
	skewed := epoch.AddDate(3, 0, 0)
	for _, d := range a.drain() {
		heard.Push(testSource, testGroup, d, skewed)
	}
	heard.expect(t, "a", []byte("a"))
	heard.Expire(skewed.Add(3 * time.Hour))
	if !heard.objects[0].released || len(heard.sessions) != 0 {
		t.Error("the session outlived its FDT")
	}
}

func TestChannels(t *testing.T) {
	second := netip.AddrPortFrom(testGroup.Addr(), 4002)
	heard := newEar(nil)
	heard.hear(tablePacket(0, tableWith(strings.Replace(fileA, "/>", ` Content-MD5="6AtQFwmJUPxYqtg8jBSXjg=="/>`, 1))), packetsA[0])
	heard.Push(testSource, second, packetsA[1], epoch)
	heard.expect(t, "a", []byte("abcdef"))

	// With an FDT of its own, a channel is a session of its own.
	heard.Push(testSource, second, tablePacket(0, tableWith(`<File TOI="1" Content-Location="b" Content-Length="1"/>`)), epoch)
	heard.Push(testSource, second, dataPacket(1, 0, "b"), epoch)
	heard.expect(t, "b", []byte("b"))
	heard.expect(t, "a", []byte("abcdef"))
}

func TestSessionsAreBounded(t *testing.T) {
	heard := newEar(nil)
	heard.hear(tablePacket(0, tableWith(fileA)), packetsA[0])
	for tsi := range uint64(maxSessions + 50) {
		heard.Push(testSource, testGroup, (&Packet{TSI: tsi + 2}).Append(nil), epoch.Add(time.Second))
	}
	heard.hear(packetsA[1])
	heard.expect(t, "a", []byte("abcdef"))
	if len(heard.sessions) > maxSessions {
		t.Errorf("%d sessions", len(heard.sessions))
	}
}

func TestUnsupportedCodeIsNamed(t *testing.T) {
	heard := newEar(nil)
	heard.hear(tablePacket(0, tableWith(`<File TOI="1" Content-Location="a" Content-Length="6" FEC-OTI-FEC-Encoding-ID="3"/>`)))
	if len(heard.faulty) != 1 || !errors.Is(heard.faulty[0].Err, fec.ErrUnsupported) || !strings.Contains(fmt.Sprint(heard.faulty[0].Err), "3") {
		t.Errorf("got %+v", heard.faulty)
	}
}

// bounds fails if a symbol lies outside its object.
type bounds struct {
	discard
	t   *testing.T
	oti fec.OTI
}

func (b bounds) Symbols(sbn, esi int, data []byte) {
	last := esi + (len(data)-1)/b.oti.SymbolLength
	if k := b.oti.Partition().K(sbn); k == 0 || last > b.oti.MaxESI() || b.oti.ID == fec.NoCode && last >= k {
		b.t.Fatalf("SBN %d, ESI %d, %d bytes for %+v", sbn, esi, len(data), b.oti)
	}
}

func FuzzReceiver(f *testing.F) {
	f.Add(tablePacket(0, tableWith(fileA)), packetsA[0], packetsA[1])
	for _, code := range allCodes {
		a := newAir(f, SenderConfig{})
		a.add(sourceOf(f, fec.Policy{Code: code}, "a", make([]byte, 20)))
		all := a.drain()
		f.Add(all[0], all[len(all)/2], all[len(all)-3])
	}
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		r := NewReceiver(ReceiverConfig{Open: func(_ *Session, f File) Object { return bounds{t: t, oti: f.OTI} }})
		for _, d := range [][]byte{c, a, b, c, a} {
			r.Push(testSource, testGroup, d, epoch)
		}
		r.Orphans()
		r.Expire(epoch.AddDate(200, 0, 0))
		if r.entries != 0 || r.described != 0 || r.held.bytes != 0 || r.tables.bytes != 0 {
			t.Fatalf("after expiry: %d entries, %d, %d and %d bytes", r.entries, r.described, r.held.bytes, r.tables.bytes)
		}
	})
}
