package session

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/trust"
)

func (s *Session) addMetadata(f *flute.File) {
	if s.metadata == nil {
		return
	}
	if m := s.metadata(f); m != nil {
		f.Metadata = m.Text(s.cfg.Signer, claim(f))
	}
}

// Inline is a message to Flutecast receivers. It is signed, encrypted and confirmed as a file is, but travels within the FDT.
type Inline struct {
	Location string
	Data     []byte
	Key      *trust.GroupKey
	Rounds   int
	Interval time.Duration
}

// AddInline queues a message, and returns its description.
func (s *Session) AddInline(m Inline) (flute.File, error) {
	f := flute.File{Location: m.Location, Inline: m.Data}
	if m.Key != nil {
		var sealed bytes.Buffer
		w, err := m.Key.Encrypt(&sealed)
		if err != nil {
			return f, err
		}
		if _, err := w.Write(m.Data); errors.Join(err, w.Close()) != nil {
			return f, errors.New("cannot encrypt " + m.Location)
		}
		f.Inline, f.Encryption = sealed.Bytes(), trust.Age
	}
	f.XXH64 = binary.BigEndian.AppendUint64(nil, xxhash.Sum64(f.Inline))
	if s.cfg.Signer != nil {
		sum := sha256.Sum256(f.Inline)
		f.SHA256, f.SignedAt = sum[:], s.signingTime()
		f.Signature = s.cfg.Signer.Sign(claim(&f))
	}
	plans, err := s.cfg.FEC.Plan([]int64{0}, transferFailure)
	if err != nil {
		return f, err
	}
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.reserve(1); err != nil {
		return f, err
	}
	if f, err = s.machine.Add(flute.Source{File: f, Plan: plans[0], Open: version{}.open, Rounds: m.Rounds, Interval: m.Interval}); err == nil && s.shelf != nil {
		s.shelf.unsent[f.Location] = record{file: f}
	}
	return f, err
}
