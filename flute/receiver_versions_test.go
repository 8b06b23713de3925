package flute

import (
	"testing"

	"example.com/flutecast/fec"
)

func TestTwoVersionsInOneFDT(t *testing.T) {
	const newer = `<File TOI="2" Content-Location="a" Content-Length="6"/>`
	for _, files := range []string{fileA + newer, newer + fileA} {
		heard := newEar(nil)
		heard.hear(tablePacket(0, tableWith(files)), dataPacket(2, 0, "ABCD"), packetsA[0])
		heard.hear(tablePacket(1, tableWith(files)), dataPacket(2, 1, "EF"), packetsA[1])
		heard.expect(t, "a", []byte("ABCDEF"))
		if orphans := heard.Orphans(); len(heard.objects) != 1 || len(orphans) != 0 {
			t.Errorf("%d objects, orphans %v", len(heard.objects), orphans)
		}
		heard.hear(tablePacket(2, tableWith(fileA)), packetsA[0], packetsA[1])
		heard.expect(t, "a", []byte("abcdef"))
	}
}

func TestRestartWithAnotherCode(t *testing.T) {
	heard, data := newEar(nil), randomBytes(1, 30000)
	for _, policy := range []fec.Policy{plain, {Code: fec.CodeNone, SymbolLength: 512}, {Code: fec.CodeRaptorQ, SymbolLength: 512}} {
		a := newAir(t, SenderConfig{})
		f := a.add(sourceOf(t, policy, "a", data))
		heard.hear(a.drain()...)
		if heard.expect(t, "a", data); !sameLayout(heard.newest("a").file.OTI, f.OTI) {
			t.Fatalf("symbols of %+v are read as %+v", f.OTI, heard.newest("a").file.OTI)
		}
	}
}
