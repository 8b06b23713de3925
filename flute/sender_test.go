package flute

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/fec"
)

var (
	allCodes = []fec.Code{fec.CodeNone, fec.CodeRS, fec.CodeRS129, fec.CodeRaptor, fec.CodeRaptorQ}
	plain    = fec.Policy{Code: fec.CodeNone}
)

func TestEverySizeAndCodeSurvivesLoss(t *testing.T) {
	const e = 64
	for _, code := range allCodes {
		policy := fec.Policy{Code: code, SymbolLength: e, ExpectLoss: 0.2}
		a, heard := newAir(t, SenderConfig{ExpectLoss: 0.2}), newEar(nil)
		sizes := []int{0, 1, e, e + 1, 2 * e, 3 * e, 4 * e, 4*e + 1, 1000*e - 1}
		for _, size := range sizes {
			a.add(sourceOf(t, policy, fmt.Sprint(size), randomBytes(size, size)))
		}
		rng := rand.New(rand.NewPCG(1, uint64(code)))
		heard.hear(slices.DeleteFunc(a.drain(), func([]byte) bool { return rng.Float64() < 0.2 })...)
		for _, size := range sizes {
			heard.expect(t, fmt.Sprint(size), randomBytes(size, size))
		}
	}
}

func TestOver256BlocksAndSymbols(t *testing.T) {
	data := randomBytes(1, 300*300*16)
	src := sourceOf(t, plain, "big", data)
	src.Plan.OTI.SymbolLength, src.Plan.OTI.MaxBlockLength = 16, 300
	a, heard := newAir(t, SenderConfig{}), newEar(nil)
	a.add(src)
	heard.hear(a.drain()...)
	got := heard.newest("big").symbols
	if len(got) != 300*300 || !bytes.Equal(got[[2]int{299, 299}], data[len(data)-16:]) {
		t.Fatalf("%d symbols, the last %x", len(got), got[[2]int{299, 299}])
	}
}

func TestInterleavingSpreadsABurst(t *testing.T) {
	policy := fec.Policy{Code: fec.CodeRS, SymbolLength: 16, Repair: 0.1, FixedRepair: true}
	data := randomBytes(1, 16*200*16)
	a, heard := newAir(t, SenderConfig{}), newEar(nil)
	a.add(sourceOf(t, policy, "large", data))
	heard.hear(slices.Delete(a.drain(), 1000, 1300)...) // 15 times what one block can lose
	heard.expect(t, "large", data)

	for i := range 16 {
		a.add(sourceOf(t, policy, fmt.Sprint(i), []byte{byte(i)}))
	}
	dropped := 0
	heard.hear(slices.DeleteFunc(a.drain(), func(d []byte) bool {
		if p, _, _ := parse(t, d); p.TOI != 0 {
			dropped++
			return dropped <= 16
		}
		return false
	})...)
	for i := range 16 {
		heard.expect(t, fmt.Sprint(i), []byte{byte(i)})
	}
}

func TestAValidFDTIsAlwaysOnTheAir(t *testing.T) {
	for _, lifetime := range []time.Duration{2 * time.Second, 20 * time.Second, time.Hour} {
		a := newAir(t, SenderConfig{Lifetime: lifetime})
		src := sourceOf(t, plain, "a", randomBytes(1, 5000))
		src.Rounds, src.Interval = Forever, lifetime/3
		a.add(src)
		docs, expires := map[uint32]string{}, a.now
		for a.now.Sub(epoch) < 3*lifetime {
			p, _, _ := parse(t, a.next())
			if len(docs) > 0 && a.now.After(expires) {
				t.Fatalf("lifetime %v: no valid FDT at %v", lifetime, a.now.Sub(epoch))
			}
			if p.TOI != 0 {
				continue
			}
			doc := string(p.Payload[4:])
			if old, seen := docs[p.Instance]; seen && old != doc {
				t.Fatalf("instance %d changed", p.Instance)
			} else if !seen {
				table, err := ParseFDT([]byte(doc), a.now)
				if err != nil {
					t.Fatal(err)
				}
				docs[p.Instance], expires = doc, table.Expires
			}
		}
		if len(docs) > 7 {
			t.Errorf("lifetime %v: %d instances in three lifetimes", lifetime, len(docs))
		}
	}
}

func TestLateJoinerGetsTheWholeCarousel(t *testing.T) {
	for _, code := range allCodes {
		a, heard := newAir(t, SenderConfig{}), newEar(nil)
		for i := range 5 {
			src := sourceOf(t, fec.Policy{Code: code, SymbolLength: 100, ExpectLoss: 0.01}, fmt.Sprint(i), randomBytes(i, 3000))
			src.Rounds = 4
			a.add(src)
		}
		for !slices.ContainsFunc(a.events, func(e Event) bool { return e.Round == 3 }) {
			a.next()
		}
		heard.hear(a.drain()...)
		for i := range 5 {
			heard.expect(t, fmt.Sprint(i), randomBytes(i, 3000))
		}
	}
}

func TestRoundsAndRepairNeverRepeatARepairSymbol(t *testing.T) {
	for _, code := range []fec.Code{fec.CodeRS, fec.CodeRaptor, fec.CodeRaptorQ} {
		a := newAir(t, SenderConfig{})
		src := sourceOf(t, fec.Policy{Code: code, SymbolLength: 16, Repair: 0.1, FixedRepair: true}, "a", randomBytes(1, 1600))
		src.Rounds = 3
		toi := a.add(src).TOI
		packets := a.drain()
		job := a.Repair(map[uint64][]Need{toi: {{SBN: 0, Count: 7}, {SBN: 9, Count: 1}}, 99: {{Count: 1}}})
		repair := a.drain()
		if last := a.events[len(a.events)-1]; len(repair) != 7 || last.Kind != Repaired || last.Job != job {
			t.Errorf("%v: repair took %d packets and ended with %+v", code, len(repair), last)
		}
		seen, closes := map[int]bool{}, 0
		for i, d := range append(packets, repair...) {
			p, _, esi := parse(t, d)
			if p.TOI == toi && esi >= 100 && seen[esi] {
				t.Fatalf("%v: repair symbol %d came twice", code, esi)
			}
			seen[esi] = true
			if p.CloseObject {
				closes++
				if slices.ContainsFunc(packets[i+1:], func(d []byte) bool { p, _, _ := parse(t, d); return p.TOI == toi }) {
					t.Errorf("%v: data follows the close-object flag", code)
				}
			}
		}
		if len(seen) < 137 || closes != 1 {
			t.Errorf("%v: %d distinct symbols, %d close flags", code, len(seen), closes)
		}
	}
}

func TestResendingKeepsOneEntry(t *testing.T) {
	a, heard := newAir(t, SenderConfig{}), newEar(nil)
	const times = 2000
	for i := range times {
		if f := a.add(sourceOf(t, plain, "a", fmt.Append(nil, i/10))); f.TOI != uint64(i/10+1) {
			t.Fatalf("send %d has TOI %d", i, f.TOI)
		}
		heard.hear(a.drain()...)
	}
	heard.expect(t, "a", fmt.Append(nil, times/10-1))
	if len(a.byTOI) != 1 || len(a.sent) > 2 || len(a.last.members) != 1 || heard.entries != 1 {
		t.Errorf("the sender keeps %d files and %d sent, its FDT %d, the receiver %d", len(a.byTOI), len(a.sent), len(a.last.members), heard.entries)
	}
}

func TestNumbersWrap(t *testing.T) {
	if _, err := NewSender(SenderConfig{MBMS: true, TSI: 70000}); err == nil {
		t.Error("the download profile took TSI 70000")
	}
	a, heard := newAir(t, SenderConfig{MBMS: true, TSI: 65535, FirstTOI: 65534, FirstInstance: 1048574}), newEar(nil)
	for i, want := range []uint64{65534, 65535, 1, 2} {
		if f := a.add(sourceOf(t, plain, "a", []byte{byte(i)})); f.TOI != want {
			t.Errorf("file %d has TOI %d, want %d", i, f.TOI, want)
		}
		for _, d := range a.drain() {
			if p, _, _ := parse(t, d); d[1]&^flagB != flagH || p.SCT != 0 || p.TOI != 0 && d[2] != 3 {
				t.Fatalf("header %x is outside the download profile", d[:d[2]*4])
			}
			heard.hear(d)
		}
		heard.expect(t, "a", []byte{byte(i)})
	}
}

func TestManyFilesMakeSmallProtectedFDTs(t *testing.T) {
	for _, cfg := range []SenderConfig{
		{TSI: maxTSI, FirstTOI: 1 << 40, MaxDatagram: 1280 - 48, Version: 2, Dialect: fec.Sequential},
		{MaxDatagram: 1500 - 28, PlainFDT: true},
		{MaxDatagram: 1500 - 48, MBMS: true},
	} {
		a, heard := newAir(t, cfg), newEar(nil)
		policy := fec.Policy{Code: fec.CodeNone, SymbolLength: cfg.MaxSymbolLength(fec.NoCode)}
		name := func(i int) string { return fmt.Sprintf("%x", randomBytes(i, 80)) }
		for i := range 300 {
			a.add(sourceOf(t, policy, name(i), randomBytes(i, 1500)))
		}
		rng := rand.New(rand.NewPCG(2, 2))
		for _, d := range a.drain() {
			p, _, _ := parse(t, d)
			if oti, _ := parseFTI(p.FTI, p.Codepoint); len(d) > cfg.MaxDatagram || oti.TransferLength > 16<<10 {
				t.Fatalf("%+v: a datagram of %d bytes, an FDT of %d", cfg, len(d), oti.TransferLength)
			}
			if p.TOI != 0 || rng.Float64() > 0.2 {
				heard.hear(d)
			}
		}
		for i := range 300 {
			heard.expect(t, name(i), randomBytes(i, 1500))
		}
		policy.SymbolLength++
		if _, err := a.Add(sourceOf(t, policy, "x", make([]byte, 1e5))); err == nil || !strings.Contains(err.Error(), "MTU") {
			t.Errorf("too long a symbol gave %v", err)
		}
	}
}

func TestSmallAndUrgentFilesOvertake(t *testing.T) {
	a := newAir(t, SenderConfig{})
	bulk := a.add(sourceOf(t, plain, "bulk", make([]byte, 4<<20)))
	for range 100 {
		a.next()
	}
	a.add(sourceOf(t, plain, "small", make([]byte, 20000)))
	urgent := sourceOf(t, plain, "urgent", make([]byte, 2<<20))
	urgent.Priority = 1
	a.add(urgent)
	heard := newEar(nil)
	for a.Pending() > 1 {
		heard.hear(a.next())
	}
	if p := a.Progress()[0]; p.TOI != bulk.TOI || p.Sent > 200<<10 {
		t.Errorf("the bulk file went on meanwhile: %+v", p)
	}
	a.drain()
	var order []string
	for _, e := range a.events {
		if e.Kind == Sent {
			order = append(order, e.Location)
		}
	}
	if !slices.Equal(order, []string{"urgent", "small", "bulk"}) {
		t.Errorf("files ended in the order %v", order)
	}
}

func TestAFailedOrRemovedFileStopsNoOther(t *testing.T) {
	policy := fec.Policy{Code: fec.CodeRS, ExpectLoss: 0.05}
	a, heard := newAir(t, SenderConfig{}), newEar(nil)
	gone, short := sourceOf(t, policy, "gone", []byte("x")), sourceOf(t, policy, "short", make([]byte, 2<<20))
	gone.Open = func() (Content, error) { return nil, errors.New("no such file") }
	short.Open = sourceOf(t, policy, "", make([]byte, 1<<20)).Open
	for _, src := range []Source{gone, short, sourceOf(t, policy, "removed", make([]byte, 2<<20)), sourceOf(t, policy, "good", []byte("good"))} {
		a.add(src)
	}
	for !slices.ContainsFunc(a.events, func(e Event) bool { return e.Location == "removed" }) {
		heard.hear(a.next())
	}
	a.Remove("removed")
	heard.hear(a.drain()...)
	heard.expect(t, "good", []byte("good"))
	ends := map[string]EventKind{}
	for _, e := range a.events {
		ends[e.Location] = e.Kind
	}
	if files, _ := a.Sent(0, 10); ends["gone"] != Failed || ends["short"] != Failed || ends["removed"] != Started || len(files) != 1 || a.Pending() != 0 {
		t.Errorf("last events %v, %d files sent, %d pending", ends, len(files), a.Pending())
	}
}

func TestBeaconEndsWithTheSession(t *testing.T) {
	a := newAir(t, SenderConfig{Beacon: true, RepairURL: "http://192.0.2.1"})
	a.add(sourceOf(t, plain, "a", []byte("a")))
	for a.now.Sub(epoch) < time.Minute {
		a.next()
	}
	late := newEar(nil)
	if s := late.Push(testSource, testGroup, a.next(), a.now); s.RepairURL != "http://192.0.2.1" || s.Closed {
		t.Fatalf("after a minute the session is %+v", s)
	}
	a.CloseSession(a.now)
	rest := a.drain()
	if s := late.Push(testSource, testGroup, rest[len(rest)-1], a.now); !s.Closed {
		t.Error("the last packet does not close the session")
	}
}

func TestTheBeaconDropsAForgottenFileOnlyIfItIsGone(t *testing.T) {
	for fate, want := range map[string]int{"forgotten": 2, "removed": 1, "failed": 1} {
		a := newAir(t, SenderConfig{Beacon: true, Forget: true})
		src := sourceOf(t, plain, "a", []byte("a"))
		a.add(src)
		a.add(sourceOf(t, plain, "b", []byte("b")))
		for a.Pending() > 0 {
			a.next()
		}
		src.RoundsDone, src.File.TOI = 1, 1
		src.Open = func() (Content, error) { return nil, errShrunk }
		a.add(src)
		switch fate {
		case "forgotten":
			a.Forget(src.File.Location)
		case "removed":
			a.Remove(src.File.Location)
		default:
			a.Repair(map[uint64][]Need{1: {{ESIs: []int{0}}}})
		}
		for a.now.Sub(epoch) < time.Minute {
			a.next()
		}
		late := newEar(nil)
		late.Push(testSource, testGroup, a.next(), a.now)
		if _, kept := a.Lookup(src.File.Location); kept || late.entries != want {
			t.Errorf("%s: the beacon has %d files, want %d; still kept: %v", fate, late.entries, want, kept)
		}
	}
}

type discard struct{}

func (discard) Symbols(int, int, []byte) {}
func (discard) Ended()                   {}
func (discard) Release()                 {}

// pump moves a batch from a carousel to a receiver, and returns its size.
func pump(t testing.TB, code fec.Code) func() (packets, bytes int) {
	a := newAir(t, SenderConfig{})
	src := sourceOf(t, fec.Policy{Code: code, ExpectLoss: 0.001}, "a", make([]byte, 16<<20))
	src.Rounds = Forever
	a.add(src)
	r := NewReceiver(ReceiverConfig{Open: func(*Session, File) Object { return discard{} }})
	var b Batch
	return func() (int, int) {
		a.Fill(&b, epoch, 256<<10)
		data := b.Data
		for _, n := range b.Lengths {
			r.Push(testSource, testGroup, data[:n], epoch)
			data = data[n:]
		}
		return len(b.Lengths), len(b.Data)
	}
}

func TestNothingIsAllocatedPerPacket(t *testing.T) {
	move, packets := pump(t, fec.CodeRS), 0
	allocations := testing.AllocsPerRun(1, func() {
		for packets = 0; packets < 10000; {
			n, _ := move()
			packets += n
		}
	})
	if allocations > float64(packets)/50 {
		t.Errorf("%v allocations for %d packets", allocations, packets)
	}
}

func BenchmarkPacketPath(b *testing.B) {
	for _, code := range allCodes {
		b.Run(code.String(), func(b *testing.B) {
			move, total := pump(b, code), 0
			b.ReportAllocs()
			for b.Loop() {
				_, n := move()
				total += n
			}
			b.SetBytes(int64(total / b.N))
		})
	}
}
