package assemble

import (
	"bytes"
	"crypto/sha256"
	"os"
	"testing"

	"example.com/flutecast/fec"
)

// The other write comes between two of ours, with no time passing that a file's time could show.
func TestAnotherWriteToTheWorkIsNoticed(t *testing.T) {
	oti := fec.OTI{ID: fec.NoCode, TransferLength: 64, SymbolLength: 8, MaxBlockLength: 4}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, meddle := range []bool{false, true} {
		root := workFolder(t)
		a := NewPool(root, 1<<20).New("w", oti, sha256.New())
		for sbn := range 2 {
			_, err := a.Put(sbn, 0, bytes.Repeat([]byte{1}, 32))
			check(err)
			if meddle && sbn == 0 {
				f, err := root.OpenFile("w"+dataSuffix, os.O_WRONLY, 0)
				check(err)
				defer f.Close()
				_, err = f.WriteAt([]byte{2}, 3)
				check(err)
			}
		}
		c := a.Content()
		f, err := root.Open(c.Name)
		check(err)
		defer f.Close()
		info, err := f.Stat()
		check(err)
		if c.Untouched(f, info) == meddle {
			t.Errorf("with another write %v, the digest is trusted: %[1]v", meddle)
		}
	}
}
