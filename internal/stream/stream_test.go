package stream

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func cutAll(t testing.TB, r io.Reader, id ID, size int64) (pieces [][]byte) {
	c := NewCutter(t.Context(), r, id, "file:///a", size)
	for kind := More; kind != Last; {
		p, b, err := c.Next(t.Context())
		if err != nil || len(b) > MaxPiece-64<<10 {
			t.Fatalf("a piece of %d bytes: %v", len(b), err)
		}
		kind, pieces = p.Kind, append(pieces, slices.Clone(b))
	}
	return pieces
}

func join(id ID, pieces [][]byte) (whole []byte, err error) {
	chain := Chain{ID: id}
	for _, b := range pieces {
		p, err := chain.Add(b)
		if err != nil {
			return nil, err
		}
		for zeros, data := range p.Runs {
			whole = append(append(whole, make([]byte, zeros)...), data...)
		}
		if p.Kind == Last {
			return whole, nil
		}
	}
	return nil, io.ErrUnexpectedEOF
}

func noise(size int) []byte {
	b := make([]byte, size)
	rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func TestPiecesMakeUpTheStream(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, size := range []int{0, 1, page, fullPiece - 1, fullPiece + 1, 9 << 20} {
		content := noise(size)
		for range size >> 17 {
			from := rng.IntN(size)
			clear(content[from:min(size, from+rng.IntN(1<<rng.IntN(18)))])
		}
		for _, r := range []io.Reader{bytes.NewReader(content), iotest.DataErrReader(bytes.NewReader(content))} {
			id := NewID()
			if got, err := join(id, cutAll(t, r, id, int64(size))); err != nil || !bytes.Equal(got, content) {
				t.Errorf("%d bytes came out as %d: %v", size, len(got), err)
			}
		}
	}
}

func TestZerosTakeNoRoom(t *testing.T) {
	pieces := cutAll(t, bytes.NewReader(make([]byte, 16<<20)), ID{}, -1)
	if size := len(slices.Concat(pieces...)); size > 100*len(pieces) {
		t.Errorf("%d bytes in %d pieces", size, len(pieces))
	}
}

func TestAPieceDoesNotWaitToBeFull(t *testing.T) {
	r, w := io.Pipe()
	c := NewCutter(t.Context(), r, ID{}, "", -1)
	if _, err := w.Write([]byte("line\n")); err != nil {
		t.Fatal(err)
	}
	if p, _, err := c.Next(t.Context()); err != nil || p.Span != 5 || p.Kind != More {
		t.Errorf("%+v, %v", p, err)
	}
	w.CloseWithError(io.ErrClosedPipe)
	if _, _, err := c.Next(t.Context()); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a failed read gave %v", err)
	}
}

func TestChainRefuses(t *testing.T) {
	id, content := NewID(), noise(9<<20)
	p, other := cutAll(t, bytes.NewReader(content), id, -1), cutAll(t, bytes.NewReader(content), NewID(), -1)
	for want, pieces := range map[string][][]byte{
		"in the place of piece 0":  {p[1], p[0]},
		"in the place of piece 1":  {p[0], p[2]},
		"another stream":           {p[0], other[1]},
		"cut short":                {p[0][:len(p[0])-1]},
		"unexpected EOF":           p[:len(p)-1],
		"not the 7":                cutAll(t, strings.NewReader("short"), id, 7),
		"not the 2":                cutAll(t, strings.NewReader("long"), id, 2),
		"at the sender: bad block": {p[0], Header{ID: id, Kind: Broken, Number: 1, Text: "bad block"}.Append(nil)},
		"over the limit":           {append(Header{ID: id}.Append(nil), 0xff, 0, 0, 0, 0, 0, 0, 0)},
		"later Flutecast":          {content[:100]},
	} {
		if _, err := join(id, pieces); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestLocations(t *testing.T) {
	id := NewID()
	if got, number, ok := ParseLocation(id.Location(12)); !ok || got != id || number != 12 {
		t.Errorf("%v, %d, %v", got, number, ok)
	}
	for _, tail := range []string{"", "/", "/012", "/-1", "/1/2", "00/1", "/18446744073709551615"} {
		if _, _, ok := ParseLocation(prefix + id.String() + tail); ok {
			t.Errorf("%q passes for a piece", tail)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(cutAll(f, bytes.NewReader(append(make([]byte, page), "data"...)), ID{}, -1)[0])
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := Parse(b)
		if err != nil {
			return
		}
		var span int64
		for zeros, data := range p.Runs {
			span += zeros + int64(len(data))
		}
		if span != p.Span || span > maxSpan || !bytes.HasPrefix(b, p.Append(nil)) {
			t.Errorf("%+v holds %d bytes", p.Header, span)
		}
	})
}
