package payload

import (
	"errors"
	"path/filepath"
	"testing"
)

func TestVerifyNoticesEveryDifference(t *testing.T) {
	const size = 256 << 10
	original := t.TempDir()
	for _, c := range []struct {
		name string
		size int64
		seed uint64
		same bool
	}{{"f", size, 1, true}, {"f", size - 1, 1, false}, {"f", size + 1, 1, false}, {"f", size, 2, false}, {"g", size, 1, false}} {
		duplicate := t.TempDir()
		if err := errors.Join(Write(filepath.Join(original, "d", "f"), size, 1), Write(filepath.Join(duplicate, "d", c.name), c.size, c.seed)); err != nil {
			t.Fatal(err)
		}
		if err := Verify(original, duplicate); (err == nil) != c.same {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
