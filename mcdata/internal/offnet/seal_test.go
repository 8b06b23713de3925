package offnet

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"example.com/flutecast/internal/trust"
	"example.com/flutecast/mcdata/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestOnlyIntactDatagramsOfTheSameKeyOpen(t *testing.T) {
	s := must(newSealer(must(trust.NewGroupKey())))
	datagram := must(s.seal(signal{Report: &wire.Report{Reason: "north gate"}}))[0]
	if m, err := s.open(datagram); err != nil || m.Report.Reason != "north gate" || bytes.Contains(datagram, []byte("north")) {
		t.Fatal(m, err)
	}
	if _, err := must(newSealer(must(trust.NewGroupKey()))).open(datagram); !errors.Is(err, errForged) {
		t.Errorf("another key: %v", err)
	}
	for i := range datagram {
		damaged := bytes.Clone(datagram)
		damaged[i] ^= 1
		_, flipErr := s.open(damaged)
		if _, cutErr := s.open(datagram[:i]); flipErr == nil || cutErr == nil {
			t.Fatalf("byte %d: flipped: %v; cut: %v", i, flipErr, cutErr)
		}
	}
	datagram[len(magic)]++
	if _, err := s.open(datagram); !errors.Is(err, errVersion) {
		t.Errorf("a newer version: %v", err)
	}
}

func TestRepeatsFillEachOthersGaps(t *testing.T) {
	s := must(newSealer(must(trust.NewGroupKey())))
	largest := &wire.Request{Metadata: bytes.Repeat([]byte{7}, 65535), Payload: make([]byte, MaxPayload)}
	datagrams := must(s.seal(signal{Request: largest}))
	loss := rand.New(rand.NewPCG(1, 2))
	for range burstCopies {
		for _, d := range datagrams {
			if len(d) > 1280-48 {
				t.Fatalf("a datagram has %d bytes", len(d))
			}
			if loss.Float64() < 0.3 {
				continue
			}
			if m := must(s.open(d)); m.Request != nil {
				if !bytes.Equal(m.Request.Metadata, largest.Metadata) {
					t.Fatal("the metadata differs")
				}
				return
			}
		}
	}
	t.Fatal("the request never came together")
}

// The input is sealed first, or the fuzzer would never get past authentication.
func FuzzOpen(f *testing.F) {
	s := must(newSealer(must(trust.NewGroupKey())))
	f.Add([]byte("0123456789abcdef\x00\x01" + `{"request":{"kind":"fd-media","from":"a","to":"b","content":{"size":1}}}`))
	f.Add([]byte("0123456789abcdef\x01\x02}"))
	f.Fuzz(func(t *testing.T, plain []byte) {
		if _, err := s.open(plain); err == nil {
			t.Fatal("an unsealed datagram opened")
		}
		if m, _ := s.open(s.aead.Seal(header(), nil, plain, header())); m.Request != nil {
			_ = Validate(m.Request)
		}
		if len(s.partial) > maxPartial {
			t.Fatalf("%d partial signals", len(s.partial))
		}
	})
}
