package disk

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"testing"
)

func TestCopyKeepsTheOrder(t *testing.T) {
	data := make([]byte, 7*chunkBytes+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for _, size := range []int{0, 1, chunkBytes - 1, chunkBytes, 2 * chunkBytes, 3*chunkBytes + 1, len(data)} {
		var out bytes.Buffer
		if n, err := Copy(t.Context(), &out, bytes.NewReader(data[:size]), int64(size)+1); err != nil || n != int64(size) || !bytes.Equal(out.Bytes(), data[:size]) {
			t.Errorf("%d bytes: copied %d, %v", size, n, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if n, err := Copy(ctx, io.Discard, bytes.NewReader(data), int64(len(data))); err == nil || n > chunkBytes {
		t.Errorf("copied %d bytes after the end of the context, %v", n, err)
	}
}
