package fetch

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/sender"
)

// testSource is a real sender whose files have all been sent, and so are only repaired.
type testSource struct {
	*sender.Sender
	t     testing.TB
	dir   string
	added int
	// unsent is a location whose first round is not over.
	unsent string
}

type nowhere struct{}

func (nowhere) Write([]byte, []int) error { return nil }
func (nowhere) MaxDatagram() int          { return 1472 }
func (nowhere) Dest() netip.AddrPort      { return netip.MustParseAddrPort("233.252.0.1:4001") }

func newSource(t testing.TB, cfg sender.Config) *testSource {
	t.Helper()
	cfg.Output, cfg.RepairURL = nowhere{}, "http://bmsc.example"
	s, err := sender.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return &testSource{Sender: s, t: t, dir: t.TempDir()}
}

// Add makes a file of random bytes, replacing any at that location.
func (s *testSource) Add(f flute.File) (flute.File, []byte) {
	s.t.Helper()
	s.added++
	content := make([]byte, f.OTI.TransferLength)
	rand.NewChaCha8([32]byte{byte(s.added)}).Read(content)
	file := sender.File{
		Location: cmp.Or(f.Location, "a"), Path: filepath.Join(s.dir, fmt.Sprint(s.added)), Size: int64(len(content)),
		XXH64: binary.BigEndian.AppendUint64(nil, xxhash.Sum64(content)), ETag: f.ETag, Encryption: f.Encryption,
		ContentEncoding: f.ContentEncoding, ContentLength: int64(len(content)), OTI: f.OTI, TOI: uint64(s.added),
	}
	if file.Location != s.unsent {
		file.RoundsDone = 1
	}
	err := os.WriteFile(file.Path, content, 0o600)
	described, addErr := s.Sender.Add(file)
	if err = cmp.Or(err, addErr); err != nil {
		s.t.Fatal(err)
	}
	described[0].Alternates = f.Alternates
	return described[0], content
}

// reedSolomon describes an object in blocks of at most k symbols of e bytes.
func reedSolomon(length int64, e, k int) fec.OTI {
	return fec.OTI{ID: fec.ReedSolomon, TransferLength: length, SymbolLength: e, MaxBlockLength: k, MaxSymbols: 255}
}

// blockOf returns one block of an object in symbol order.
func blockOf(oti fec.OTI, content []byte, sbn int) []byte {
	start, block := oti.Partition().First(sbn)*int64(oti.SymbolLength), make([]byte, oti.Partition().K(sbn)*oti.SymbolLength)
	oti.ToSymbols(block, content[start:min(int64(len(content)), start+int64(len(block)))])
	return block
}

func fileURL(base, location string) string {
	u, _ := repair.FileURL(base, location) // the tests' locations name files
	return u
}
