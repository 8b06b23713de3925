package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"example.com/flutecast/fec"
)

// block is a source block, its repair symbols, and one receiver's view of them.
type block struct {
	oti            fec.OTI
	k              int
	source, repair []byte

	encoder fec.Encoder
	decoder fec.Decoder

	received           []byte
	missing, repairESI []int
	repairSymbols      [][]byte
}

func newBlock(oti fec.OTI, k, repair int) (*block, error) {
	size := oti.SymbolLength
	b := &block{oti: oti, k: k, source: make([]byte, k*size), repair: make([]byte, repair*size)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(b.source)
	return b, b.encode()
}

func (b *block) encode() error { return b.encoder.Encode(b.oti, b.source, b.k, b.repair) }

func (b *block) decode() error {
	return b.decoder.Decode(b.oti, b.received, b.missing, b.repairESI, b.repairSymbols)
}

func (b *block) symbol(symbols []byte, i int) []byte {
	return symbols[i*b.oti.SymbolLength:][:b.oti.SymbolLength]
}

// receive takes the symbols that are not lost, in order, until the block
// decodes. It returns how many more than k that took.
func (b *block) receive(lost func(esi int) bool) (spare int, err error) {
	b.received = append(b.received[:0], b.source...)
	b.missing, b.repairESI, b.repairSymbols = b.missing[:0], b.repairESI[:0], b.repairSymbols[:0]
	for esi := range b.k {
		if lost(esi) {
			b.missing = append(b.missing, esi)
			clear(b.symbol(b.received, esi))
		}
	}
	for i := range len(b.repair) / b.oti.SymbolLength {
		if lost(b.k + i) {
			continue
		}
		if err = b.decode(); !errors.Is(err, fec.ErrNeedMore) {
			break
		}
		b.repairESI, b.repairSymbols = append(b.repairESI, b.k+i), append(b.repairSymbols, b.symbol(b.repair, i))
	}
	if err == nil && !bytes.Equal(b.received, b.source) {
		err = errors.New("wrong bytes")
	}
	if err != nil {
		return 0, fmt.Errorf("decoding %v, K=%d: %w", b.oti.ID, b.k, err)
	}
	return len(b.repairESI) - len(b.missing), nil
}

// newLossyBlock returns a block with 10% repair and exactly 5% of its source
// symbols lost.
func newLossyBlock(id fec.EncodingID, k int) (*block, error) {
	// The library's default matrix is the sequential dialect; ours cost the same.
	b, err := newBlock(fec.OTI{ID: id, SymbolLength: fec.DefaultSymbolLength, Dialect: fec.Sequential}, k, k/10)
	if err != nil {
		return nil, err
	}
	lost := rand.New(rand.NewPCG(1, 0)).Perm(k)[:k/20]
	_, err = b.receive(func(esi int) bool { return slices.Contains(lost, esi) })
	return b, err
}
