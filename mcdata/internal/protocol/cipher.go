package protocol

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
)

// KeySize is the length of a key for Crypt.
const KeySize = 32

// Crypt returns r encrypted, or decrypted, with AES in CTR mode. That keeps the
// size and allows ranges, so no encrypted copy is stored. A key must serve one
// file only, and the plain bytes must be checked against a trusted digest.
func Crypt(r io.ReaderAt, key []byte) (io.ReaderAt, error) {
	if key == nil {
		return r, nil
	}
	block, err := aes.NewCipher(key)
	return ctrReader{r, block}, err
}

type ctrReader struct {
	r     io.ReaderAt
	block cipher.Block
}

func (c ctrReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.r.ReadAt(p, offset)
	var counter, skipped [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(c.block, counter[:])
	stream.XORKeyStream(skipped[:], skipped[:offset%aes.BlockSize])
	stream.XORKeyStream(p[:n], p[:n])
	return n, err
}
