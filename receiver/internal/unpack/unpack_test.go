package unpack

import (
	"errors"
	"io"
	"strings"
	"testing"

	"example.com/flutecast/flute"
)

func TestPaddingNeedsTheLength(t *testing.T) {
	f := flute.File{ContentEncoding: "pad", ContentLength: -1}
	if err := Supported(&f, nil); !errors.Is(err, ErrRefused) {
		t.Errorf("got %v", err)
	}
}

func TestAnEmptyObjectUnderAnEncoding(t *testing.T) {
	for length, want := range map[int64]error{0: nil, 5: ErrCorrupt} {
		f := flute.File{ContentEncoding: "gzip", ContentLength: length}
		if size, err := Copy(io.Discard, strings.NewReader(""), &f, Digest{}, nil, 100); size != 0 || !errors.Is(err, want) {
			t.Errorf("Content-Length %d: got %d bytes, %v", length, size, err)
		}
	}
}
