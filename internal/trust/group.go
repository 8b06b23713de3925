package trust

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"filippo.io/age"
)

const agePrefix = "AGE-SECRET-KEY-"

var ageSecret = regexp.MustCompile(`(?i)` + agePrefix + `1[0-9A-Z]+`)

// ErrWrongKey means that a file was encrypted for another group.
var ErrWrongKey = errors.New("the file was encrypted with another group key")

// GroupKey is a secret that a sender shares with its receivers.
type GroupKey struct {
	identity *age.X25519Identity
}

// NewGroupKey makes a random key.
func NewGroupKey() (*GroupKey, error) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return nil, err
	}
	return &GroupKey{identity}, nil
}

// LoadGroupKey reads group.key, given its path or its text.
func LoadGroupKey(pathOrText string) (*GroupKey, error) {
	k, err := readKey(pathOrText)
	if err != nil {
		return nil, err
	}
	var secrets []string
	for line := range strings.FieldsFuncSeq(k.text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if !strings.HasPrefix(strings.TrimSpace(line), "#") {
			secrets = append(secrets, ageSecret.FindAllString(line, -1)...)
		}
	}
	if len(secrets) == 0 { // an unquoted $(cat group.key) joins the key to its comment
		secrets = ageSecret.FindAllString(k.text, -1)
	}
	if len(secrets) > 1 {
		return nil, fmt.Errorf("%s holds %d age identities, but a group key is exactly one", k.origin, len(secrets))
	}
	if len(secrets) == 1 {
		if identity, err := age.ParseX25519Identity(strings.ToUpper(secrets[0])); err == nil {
			return &GroupKey{identity}, nil
		}
	}
	return nil, k.notA(kindGroup)
}

// Secret returns the key as one line of text, which LoadGroupKey accepts.
func (k *GroupKey) Secret() string { return k.identity.String() }

func (*GroupKey) String() string { return "[group key]" }

// Encrypt writes an age file to w. Close completes it.
func (k *GroupKey) Encrypt(w io.Writer) (io.WriteCloser, error) {
	return age.Encrypt(w, k.identity.Recipient())
}

// Decrypt reads an age file. A damaged or cut file fails in Read.
func (k *GroupKey) Decrypt(r io.Reader) (io.Reader, error) {
	plain, err := age.Decrypt(r, k.identity)
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return nil, ErrWrongKey
	}
	return plain, err
}

// MAC is HMAC-SHA-256 under a key that HKDF derives for the purpose.
func (k *GroupKey) MAC(purpose string, message []byte) []byte {
	key, err := hkdf.Key(sha256.New, []byte(k.Secret()), nil, "flutecast mac 1 "+purpose, sha256.Size)
	if err != nil {
		panic(err) // only an oversize length fails
	}
	mac := hmac.New(sha256.New, key)
	mac.Write(message)
	return mac.Sum(nil)
}
