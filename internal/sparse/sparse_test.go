package sparse

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"example.com/flutecast/internal/testenv"
)

func TestWhatIsWrittenIsRead(t *testing.T) {
	const size = 256 * page
	f, err := os.Create(filepath.Join(t.TempDir(), "f"))
	if err != nil || f.Truncate(size) != nil {
		t.Fatal(err)
	}
	defer f.Close()
	info, _ := f.Stat()
	reader, want, rng := Reader(f, info), make([]byte, size), rand.New(rand.NewPCG(1, 2))
	for range 200 {
		b := make([]byte, 1+rng.IntN(9*page))
		for range rng.IntN(3) {
			b[rng.IntN(len(b))] = 1
		}
		at := rng.IntN(size - len(b))
		if copy(want[at:], b); WriteAt(f, b, int64(at), false) != nil {
			t.Fatal("cannot write")
		}
		at = rng.IntN(size - len(b))
		if _, err := reader.ReadAt(b, int64(at)); err != nil || !bytes.Equal(b, want[at:][:len(b)]) {
			t.Fatalf("%d bytes at %d differ: %v", len(b), at, err)
		}
	}
	if err := WriteAt(f, make([]byte, size), 0, false); err != nil {
		t.Fatal(err)
	}
	if used, known := testenv.Allocated(t, f.Name()); known && used > size/8 {
		t.Errorf("zeros take %d bytes", used)
	}
	if err := f.Truncate(page); err != nil {
		t.Fatal(err)
	}
	if _, err := reader.ReadAt(make([]byte, page), 2*page); err == nil {
		t.Error("a file that was cut reads as zeros")
	}
}
