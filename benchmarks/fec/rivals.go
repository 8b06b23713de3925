package main

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/reedsolomon"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/peers"
)

// againstCrate gives the raptorq crate the same block and the same symbols. Its
// encoder reuses a plan, as ours does.
func againstCrate(ctx context.Context, k int) ([]contest, error) {
	driver, err := peers.Driver("codec-peer")
	if err != nil {
		return nil, err
	}
	b, err := newLossyBlock(fec.RaptorQ, k)
	if err != nil {
		return nil, err
	}
	var received []byte
	for esi := range k {
		if !slices.Contains(b.missing, esi) {
			received = peers.AppendSymbol(received, esi, b.symbol(b.source, esi))
		}
	}
	for i, esi := range b.repairESI {
		received = peers.AppendSymbol(received, esi, b.repairSymbols[i])
	}
	crate := func(input []byte, verb string, numbers ...int) timer {
		return func() (time.Duration, error) {
			output, err := peers.Codec{Command: []string{driver}, Name: "raptorq"}.Run(ctx, input, verb, numbers...)
			if err != nil {
				return 0, err
			}
			return time.ParseDuration(strings.TrimSpace(string(output)) + "ns")
		}
	}
	size := b.oti.SymbolLength
	return b.contests("raptorq crate",
		crate(b.source, "time-encode", size, 1, k, len(b.repair)/size), crate(received, "time-decode", size, 1, k)), nil
}

// againstLibrary tries klauspost/reedsolomon on both of its paths: the serial
// one, and the splitting one, which alone uses GFNI on a code this large. Its
// cache of inverses is off, as random losses do not repeat.
func againstLibrary() ([]contest, error) {
	const k = 200
	b, err := newLossyBlock(fec.ReedSolomon, k)
	if err != nil {
		return nil, err
	}
	serial, err := b.libraryContests("library, serial", reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return nil, err
	}
	split, err := b.libraryContests("library, split", reedsolomon.WithMinSplitSize(b.oti.SymbolLength-1))
	return append(serial, split...), err
}

func (b *block) libraryContests(name string, path reedsolomon.Option) ([]contest, error) {
	size := b.oti.SymbolLength
	library, err := reedsolomon.New(b.k, len(b.repair)/size, reedsolomon.WithInversionCache(false), path)
	if err != nil {
		return nil, err
	}
	all := slices.Concat(b.source, b.repair)
	shards := slices.Collect(slices.Chunk(all, size))
	decode := func() error {
		for _, esi := range b.missing {
			shards[esi] = shards[esi][:0]
		}
		return library.ReconstructData(shards)
	}
	if err := errors.Join(library.Encode(shards), decode()); err != nil {
		return nil, err
	}
	if !bytes.Equal(all, slices.Concat(b.source, b.repair)) {
		return nil, errors.New("the library's symbols differ from ours")
	}
	return b.contests(name, timed(func() error { return library.Encode(shards) }), timed(decode)), nil
}
