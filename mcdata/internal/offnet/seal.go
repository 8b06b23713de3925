package offnet

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/flutecast/internal/trust"
	"example.com/flutecast/mcdata/wire"
)

// A signal is JSON, cut into fragments that are sealed one by one:
//
//	"FCON" | version | nonce (12) | AES-256-GCM( signal ID (16) | index | count | fragment )
//
// Repeats are the same datagrams, so each fills the gaps of those before it.
const (
	magic    = "FCON"
	version  = 1
	idLength = 16
	// fragmentSize keeps a datagram within the least MTU of IPv6.
	fragmentSize = 1152
	maxFragments = 128
	// maxPartial bounds the signals of which only some fragments have come.
	maxPartial = 64
)

var (
	errForeign = errors.New("not an off-network MCData datagram")
	errVersion = errors.New("a newer version of the off-network format")
	errForged  = errors.New("sealed with another key, or damaged")
)

// signal is one message between clients. One field is set, or Request and File.
type signal struct {
	Request *wire.Request `json:"request,omitempty"`
	File    []byte        `json:"file,omitempty"` // the request's content; see File.enclosure
	Report  *wire.Report  `json:"report,omitempty"`
	Way     *way          `json:"way,omitempty"`
	Heard   *heard        `json:"heard,omitempty"`
}

func (m signal) empty() bool {
	return m.Request == nil && m.Report == nil && m.Way == nil && m.Heard == nil
}

// heard tells clients which of their reports a sender has, so that they need not
// repeat them. Every client on the link has to open each copy.
type heard struct {
	TransactionID string                 `json:"transaction-id"`
	Statuses      map[string]wire.Status `json:"statuses"` // by user
}

// way asks the senders of less urgent files to slow down for a moment.
type way struct {
	Urgency wire.Urgency `json:"urgency"`
	Time    time.Time    `json:"time"`
}

// sealer turns signals into datagrams and back. Only seal may be called concurrently.
type sealer struct {
	aead    cipher.AEAD
	partial []*partial // oldest first
}

type partial struct {
	id        [idLength]byte
	fragments [][]byte
}

func newSealer(key *trust.GroupKey) (*sealer, error) {
	block, err := aes.NewCipher(key.MAC("mcdata off-network signalling", nil))
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &sealer{aead: aead}, err
}

func header() []byte { return append([]byte(magic), version) }

func (s *sealer) seal(m signal) ([][]byte, error) {
	text, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	fragments := slices.Collect(slices.Chunk(text, fragmentSize))
	if len(fragments) > maxFragments {
		return nil, fmt.Errorf("the request takes %d bytes; off-network the limit is %d", len(text), maxFragments*fragmentSize)
	}
	var id [idLength]byte
	rand.Read(id[:])
	for i, fragment := range fragments {
		plain := slices.Concat(id[:], []byte{byte(i), byte(len(fragments))}, fragment) //nolint:gosec // at most maxFragments
		fragments[i] = s.aead.Seal(header(), nil, plain, header())
	}
	return fragments, nil
}

// open returns the signal that a datagram completes, or the zero signal.
func (s *sealer) open(datagram []byte) (m signal, err error) {
	sealed, ok := bytes.CutPrefix(datagram, []byte(magic))
	switch {
	case !ok || len(sealed) == 0:
		return m, errForeign
	case sealed[0] > version:
		return m, errVersion
	}
	plain, err := s.aead.Open(nil, nil, sealed[1:], datagram[:len(magic)+1])
	if err != nil {
		return m, errForged
	}
	text, err := s.assemble(plain)
	if text == nil {
		return m, err
	}
	if err := json.Unmarshal(text, &m); err != nil {
		return signal{}, err
	}
	return m, nil
}

// assemble returns the text of a signal once its last missing fragment has come.
func (s *sealer) assemble(plain []byte) ([]byte, error) {
	if len(plain) <= idLength+2 || len(plain) > idLength+2+fragmentSize {
		return nil, errors.New("a fragment is empty or too long")
	}
	id, index, count, fragment := [idLength]byte(plain), int(plain[idLength]), int(plain[idLength+1]), plain[idLength+2:]
	if index >= count || count > maxFragments {
		return nil, fmt.Errorf("there is no fragment %d of %d", index+1, count)
	}
	if count == 1 {
		return fragment, nil
	}
	at := slices.IndexFunc(s.partial, func(p *partial) bool { return p.id == id && len(p.fragments) == count })
	if at < 0 {
		if len(s.partial) == maxPartial {
			s.partial = slices.Delete(s.partial, 0, 1)
		}
		at = len(s.partial)
		s.partial = append(s.partial, &partial{id, make([][]byte, count)})
	}
	p := s.partial[at]
	p.fragments[index] = fragment
	if slices.ContainsFunc(p.fragments, func(f []byte) bool { return f == nil }) {
		return nil, nil
	}
	s.partial = slices.Delete(s.partial, at, at+1)
	return slices.Concat(p.fragments...), nil
}
