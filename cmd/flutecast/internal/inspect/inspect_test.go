package inspect

import (
	"bytes"
	"crypto/md5" //nolint:gosec // Content-MD5
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/capture"
	"example.com/flutecast/receiver"
)

type content struct{ io.ReaderAt }

func (content) Close() error { return nil }

// record captures one file of two blocks, each of 10 source and 2 repair symbols.
// keep may change a symbol; its SBN is -1 for the FDT.
func record(t testing.TB, keep func(sbn, esi int, symbol []byte) bool) []byte {
	t.Helper()
	data := bytes.Repeat([]byte("0123456789abc"), 100)[:1280]
	sum := md5.Sum(data) //nolint:gosec // Content-MD5
	sender, err := flute.NewSender(flute.SenderConfig{TSI: 7})
	if err == nil {
		_, err = sender.Add(flute.Source{
			File: flute.File{Location: "file:///a", ContentLength: 1280, MD5: sum[:]},
			Plan: fec.Plan{OTI: fec.OTI{ID: fec.ReedSolomon, TransferLength: 1280, SymbolLength: 64, MaxBlockLength: 10, MaxSymbols: 255, Dialect: fec.Rizzo}, Repair: 2, Copies: 1, Depth: 1},
			Open: func() (flute.Content, error) { return content{bytes.NewReader(data)}, nil },
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	var pcap bytes.Buffer
	w := capture.NewWriter(&pcap, netip.AddrPort{}, netip.MustParseAddrPort("239.255.0.1:4000"), 1e6, time.Unix(1_800_000_000, 0), capture.Options{})
	_ = w.Write([]byte("stray"), []int{5}) // Close has the error
	for batch := new(flute.Batch); !sender.Fill(batch, w.Now(), 1).IsZero() || len(batch.Data) > 0; {
		var p flute.Packet
		if p.Parse(batch.Data) != nil {
			continue
		}
		sbn, esi, symbol, _ := flute.ParsePayloadID(p.Payload, p.Codepoint)
		if p.TOI == 0 {
			sbn = -1
		}
		if keep(sbn, esi, symbol) {
			_ = w.Write(batch.Data, batch.Lengths)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return pcap.Bytes()
}

func TestEachFailureHasItsReason(t *testing.T) {
	for want, keep := range map[string]func(sbn, esi int, symbol []byte) bool{
		"verified 20+4 0%: ":  func(int, int, []byte) bool { return true },
		"verified 18+4 10%: ": func(sbn, esi int, _ []byte) bool { return sbn < 0 || esi != 3 },
		"incomplete 15+4 25%: 1 of 2 blocks are short, by 3 symbols in all; block 1 has 7 of the 10": func(sbn, esi int, _ []byte) bool {
			return sbn != 1 || esi > 4
		},
		"incomplete 0+0 100%: an FDT describes it, but none": func(sbn, _ int, _ []byte) bool { return sbn < 0 },
		"incomplete 0+0 0%: 24 packets came, but no FDT":     func(sbn, _ int, _ []byte) bool { return sbn >= 0 },
		"corrupt 20+4 0%: ": func(sbn, esi int, symbol []byte) bool {
			if sbn == 1 && esi == 1 {
				symbol[0]++
			}
			return true
		},
	} {
		report, err := Verify(t.Context(), bytes.NewReader(record(t, keep)), receiver.Config{})
		if err != nil || len(report.Sessions) != 1 || len(report.Sessions[0].Files) != 1 || report.Sessions[0].TSI != 7 || report.Stray != 1 {
			t.Fatalf("%s: got %+v, %v", want, report, err)
		}
		f := report.Sessions[0].Files[0]
		got := fmt.Sprintf("%s %d+%d %.0f%%: %s", f.Status, f.SourceSeen, f.RepairSeen, 100*f.Loss, f.Reason)
		if !strings.HasPrefix(got, want) || f.Rebuilds() != (f.Status == "verified") {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestDamagedInput(t *testing.T) {
	pcap := record(t, func(int, int, []byte) bool { return true })
	report, err := Verify(t.Context(), bytes.NewReader(pcap[:len(pcap)-1]), receiver.Config{})
	if err != nil || len(report.Warnings) != 1 || !report.Sessions[0].Files[0].Rebuilds() {
		t.Errorf("cut off: %+v, %v", report, err)
	}
	if _, err := Verify(t.Context(), strings.NewReader(strings.Repeat("not a capture", 1e5)), receiver.Config{}); err == nil {
		t.Error("text was taken for a capture")
	}
}

func FuzzScan(f *testing.F) {
	f.Add(record(f, func(sbn, esi int, _ []byte) bool { return esi < 2 && sbn < 1 }))
	f.Fuzz(func(t *testing.T, pcap []byte) {
		report, err := Scan(t.Context(), bytes.NewReader(pcap))
		if err != nil {
			return
		}
		for _, s := range report.Sessions {
			for _, f := range s.Files {
				if f.Loss < 0 || f.Loss > 1 || f.Rebuilds() != (f.Status == Complete) {
					t.Errorf("%+v", f)
				}
			}
		}
	})
}
