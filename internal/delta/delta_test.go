package delta

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"testing"
)

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func TestAnOldFileSuppliesWhatItShares(t *testing.T) {
	const size, slack = 2 << 20, 80 << 10
	old := slices.Concat(noise(1, size/2), make([]byte, size/4), noise(2, size/4))
	for name, c := range map[string]struct {
		file    []byte
		unknown int
	}{
		"the same":  {old, 0},
		"inserted":  {slices.Insert(slices.Clone(old), 300_001, noise(3, 70_000)...), 70_000},
		"deleted":   {slices.Delete(slices.Clone(old), 7, 1234), 0},
		"swapped":   {slices.Concat(old[500_000:], old[:500_000]), 0},
		"unrelated": {noise(4, size), size},
		"empty":     {nil, 0},
	} {
		outline, err := Outline(t.Context(), bytes.NewReader(c.file), int64(len(c.file)))
		if err != nil {
			t.Fatal(err)
		}
		index, _ := NewIndex(t.Context(), bytes.NewReader(old), size, int64(len(c.file)))
		draft, err := index.Match(outline)
		if err != nil {
			t.Fatal(err)
		}
		unknown := len(c.file)
		for _, s := range draft.Known {
			got := make([]byte, s.To-s.From)
			if _, err := draft.ReadAt(got, s.From); err != nil || !bytes.Equal(got, c.file[s.From:s.To]) {
				t.Errorf("%s: %v is wrong: %v", name, s, err)
			}
			unknown -= len(got)
		}
		if unknown < c.unknown || unknown > c.unknown+slack {
			t.Errorf("%s: %d bytes are unknown", name, unknown)
		}
	}
}

func TestAFileThatIsCutShortIsAnError(t *testing.T) {
	if _, err := Outline(t.Context(), bytes.NewReader(noise(1, 1000)), 2000); err == nil {
		t.Error("no error")
	}
}

func FuzzMatch(f *testing.F) {
	old := noise(1, 100_000)
	outline, _ := Outline(context.Background(), bytes.NewReader(old), 100_000)
	index, _ := NewIndex(context.Background(), bytes.NewReader(old), 100_000, 100_000)
	f.Add(outline)
	f.Fuzz(func(t *testing.T, outline []byte) {
		draft, err := index.Match(outline)
		if err != nil {
			return
		}
		for _, s := range draft.Known {
			if _, err := draft.ReadAt(make([]byte, s.To-s.From), s.From); err != nil || s.To > 100_000 {
				t.Fatal(s, err)
			}
		}
	})
}
