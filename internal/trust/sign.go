package trust

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"time"
)

// Errors of Verify.
var (
	ErrUnsigned     = errors.New("the file is not signed")
	ErrBadSignature = errors.New("the signature does not match a trusted key")
)

// Claim is what a signature covers.
type Claim struct {
	Location   string
	Length     int64
	SHA256     []byte
	Time       time.Time // orders versions; signed to the nanosecond
	Encryption string
}

// message is unambiguous: every field has a fixed size or a length before it.
func (c Claim) message() []byte {
	b := []byte("flutecast file signature 1\x00")
	for _, field := range []string{c.Location, string(c.SHA256), c.Encryption} {
		b = binary.BigEndian.AppendUint32(b, uint32(len(field)))
		b = append(b, field...)
	}
	b = binary.BigEndian.AppendUint64(b, uint64(c.Length))
	b = binary.BigEndian.AppendUint64(b, uint64(c.Time.Unix()))
	return binary.BigEndian.AppendUint32(b, uint32(c.Time.Nanosecond()))
}

// Signer holds an Ed25519 private key.
type Signer struct {
	// A pointer, so that printing a struct that holds a Signer shows no key bytes.
	key *ed25519.PrivateKey
}

// LoadSigner reads sign.key, given its path or its text.
func LoadSigner(pathOrText string) (*Signer, error) {
	k, err := readKey(pathOrText)
	if err != nil {
		return nil, err
	}
	if blocks := k.pemBlocks("PRIVATE KEY"); len(blocks) == 1 {
		parsed, err := x509.ParsePKCS8PrivateKey(blocks[0])
		if key, ok := parsed.(ed25519.PrivateKey); err == nil && ok {
			return &Signer{&key}, nil
		}
	}
	return nil, k.notA(kindSigner)
}

// Sign returns the signature of a claim.
func (s *Signer) Sign(c Claim) []byte { return ed25519.Sign(*s.key, c.message()) }

// Secret returns the key's text, which LoadSigner reads.
func (s *Signer) Secret() string {
	der, _ := x509.MarshalPKCS8PrivateKey(*s.key) // it knows Ed25519
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
}

func (*Signer) String() string { return "[signing key]" }

// Verifier holds the public keys that a receiver trusts.
type Verifier struct{ keys []ed25519.PublicKey }

// LoadVerifier reads sign.pub, given its path or its text. Several keys may
// follow one another, so that a key can be replaced without a gap.
func LoadVerifier(pathOrText string) (*Verifier, error) {
	k, err := readKey(pathOrText)
	if err != nil {
		return nil, err
	}
	v := new(Verifier)
	for _, der := range k.pemBlocks("PUBLIC KEY") {
		parsed, err := x509.ParsePKIXPublicKey(der)
		key, ok := parsed.(ed25519.PublicKey)
		if err != nil || !ok {
			return nil, k.notA(kindVerifier)
		}
		v.keys = append(v.keys, key)
	}
	if len(v.keys) == 0 {
		return nil, k.notA(kindVerifier)
	}
	return v, nil
}

// Verify returns nil if a trusted key signed the claim.
func (v *Verifier) Verify(c Claim, signature []byte) error {
	if len(signature) == 0 {
		return ErrUnsigned
	}
	if len(c.SHA256) != sha256.Size {
		return ErrBadSignature // it would vouch for no content
	}
	message := c.message()
	for _, key := range v.keys {
		if ed25519.Verify(key, message, signature) {
			return nil
		}
	}
	return ErrBadSignature
}
