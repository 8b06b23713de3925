package assemble

import (
	"bytes"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"example.com/flutecast/fec"
)

func workFolder(t testing.TB) *os.Root {
	t.Helper()
	root, err := os.OpenRoot(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { root.Close() })
	return root
}

// encoded returns each block's source symbols and as many repair symbols.
func encoded(oti fec.OTI, data []byte) (blocks [][]byte) {
	part, e := oti.Partition(), oti.SymbolLength
	for sbn := range part.Blocks() {
		size := part.K(sbn) * e
		block := make([]byte, 2*size)
		oti.ToSymbols(block[:size], data[int(part.First(sbn))*e:])
		if new(fec.Encoder).Encode(oti, block[:size], part.K(sbn), block[size:]) != nil {
			block = block[:size]
		}
		blocks = append(blocks, block)
	}
	return blocks
}

func fillGaps(t *rapid.T, a *Assembly, put func(sbn, esi int)) {
	for pass := 0; !a.Complete(); pass++ {
		gaps, err := a.Gaps(1000)
		if err != nil || pass > 12 || pass > 0 && a.oti.ID == fec.ReedSolomon {
			t.Fatalf("pass %d: gaps %v, %v", pass, gaps, err)
		}
		for _, gap := range gaps {
			for i := range gap.Count() {
				if gap.ESIs != nil {
					i = gap.ESIs[i]
				}
				put(gap.SBN, i)
			}
		}
	}
}

// Whatever comes, in any order, across spills and kills: the gaps then finish the object.
func TestAnyHistoryGivesTheObject(t *testing.T) {
	root := workFolder(t)
	property := rapid.MakeFuzz(func(t *rapid.T) {
		oti := fec.OTI{
			ID:             rapid.SampledFrom([]fec.EncodingID{fec.NoCode, fec.ReedSolomon, fec.Raptor, fec.RaptorQ}).Draw(t, "id"),
			TransferLength: rapid.Int64Range(40, 500).Draw(t, "length"), SymbolLength: 8, MaxBlockLength: 12, Dialect: fec.Rizzo,
			Blocks: rapid.IntRange(1, 3).Draw(t, "blocks"), SubBlocks: 1, Alignment: 4,
		}
		if oti.ID == fec.Raptor || oti.ID == fec.RaptorQ {
			oti.SubBlocks = rapid.IntRange(1, 2).Draw(t, "sub-blocks")
		}
		data := make([]byte, oti.TransferLength)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		blocks, budget := encoded(oti, data), rapid.SampledFrom([]int{1, 600, 0}).Draw(t, "budget")
		pool := NewPool(root, budget)
		a := pool.New("x", oti, nil)
		put := func(sbn, esi int) {
			if _, err := a.Put(sbn, esi, blocks[sbn][esi*8:][:8]); err != nil {
				t.Fatal(err)
			}
		}
		for step := rapid.IntRange(0, 150).Draw(t, "steps"); step > 0 && !a.Complete(); step-- {
			switch action := rapid.IntRange(0, 40).Draw(t, "action"); action {
			case 20:
				pool.SetTime(pool.now.Add(time.Second))
				pool.Checkpoint(false)
			case 21:
				a.store.close() // killed: nothing more is saved
				existed := a.store.exists
				pool = NewPool(root, budget)
				if a = pool.New("x", oti, nil); existed && a.Resume() != nil {
					t.Fatal("cannot resume")
				}
			default:
				sbn := rapid.IntRange(0, len(blocks)-1).Draw(t, "sbn")
				put(sbn, rapid.IntRange(0, len(blocks[sbn])/8-1).Draw(t, "esi"))
			}
		}
		fillGaps(t, a, put)
		c := a.Content()
		if c.Name != "" {
			c.Data, _ = root.ReadFile(c.Name)
		}
		if !bytes.HasPrefix(c.Data, data) {
			t.Fatalf("got %x", c.Data)
		}
		if err := a.Reset(); err != nil || pool.used != 0 || pool.tableBytes != 0 {
			t.Fatalf("%d and %d bytes are still out; %v", pool.used, pool.tableBytes, err)
		}
	})
	for seed := range 300 {
		choices := make([]byte, 16<<10)
		_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(choices)
		property(t, choices)
	}
}

func TestMemoryStaysInBudget(t *testing.T) {
	const budget = 64 << 10
	oti := fec.OTI{ID: fec.ReedSolomon, TransferLength: 1 << 32, SymbolLength: 16, MaxBlockLength: 200, Dialect: fec.Rizzo}
	pool := NewPool(workFolder(t), budget)
	defer pool.Close()
	a := pool.New("x", oti, nil)
	for sbn := range 4000 {
		if _, err := a.Put(sbn, 7, make([]byte, 16)); err != nil {
			t.Fatal(err)
		}
	}
	if held, _ := a.Held(); pool.used+pool.idle > budget || pool.tableBytes > tableBudget || held != 4000 {
		t.Errorf("%d bytes of buffers, %d of tables, %d symbols", pool.used+pool.idle, pool.tableBytes, held)
	}
}

func FuzzResume(f *testing.F) {
	f.Add([]byte("\x02\x01\x01\x00\x00\x00\x02\x00\x00\x00\x09\x00\x00\x00\x01\x00\x00\x00"))
	root := workFolder(f)
	oti := fec.OTI{ID: fec.ReedSolomon, TransferLength: 30, SymbolLength: 8, MaxBlockLength: 2, Dialect: fec.Rizzo}
	f.Fuzz(func(t *testing.T, saved []byte) {
		if root.WriteFile("x"+mapSuffix, saved, 0o666) != nil || root.WriteFile("x"+dataSuffix, nil, 0o666) != nil {
			t.Fatal("cannot write")
		}
		pool := NewPool(root, 0)
		defer pool.Close()
		a := pool.New("x", oti, nil)
		_ = a.Resume()
		for sbn := range 2 {
			if _, err := a.Put(sbn, 0, make([]byte, 16)); err != nil {
				t.Fatal(err)
			}
		}
		if !a.Complete() {
			t.Fatal("every source symbol did not complete it")
		}
	})
}
