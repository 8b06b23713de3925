package protocol

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"testing"
)

// Any range must equal that part of one plain CTR stream, which is what the
// documentation tells other clients to use.
func TestCryptIsCTRFromAZeroCounter(t *testing.T) {
	key, plain := bytes.Repeat([]byte{7}, KeySize), bytes.Repeat([]byte("0123456789"), 1000)
	block, _ := aes.NewCipher(key)
	want := make([]byte, len(plain))
	cipher.NewCTR(block, make([]byte, aes.BlockSize)).XORKeyStream(want, plain)

	r, err := Crypt(bytes.NewReader(plain), key)
	if err != nil {
		t.Fatal(err)
	}
	for _, offset := range []int{0, 1, 15, 16, 17, 4095, 4096, 9990} {
		got := make([]byte, 100)
		n, _ := r.ReadAt(got, int64(offset))
		if !bytes.Equal(got[:n], want[offset:min(offset+100, len(want))]) {
			t.Errorf("the range at %d differs", offset)
		}
	}
}
