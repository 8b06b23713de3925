// Package trust signs and encrypts files, for links where anyone can send or listen.
//
// sign.key and sign.pub are PEM files (PKCS #8 and PKIX) as OpenSSL writes them,
// and group.key is an age identity file.
package trust

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"example.com/flutecast/internal/textenc"
)

// The files that Generate writes.
const (
	SignKeyFile  = "sign.key"
	SignPubFile  = "sign.pub"
	GroupKeyFile = "group.key"
)

const maxKeyFile = 64 << 10

// Generate writes a new signing key pair and group key into dir. It writes all
// three or none, and never replaces a file.
func Generate(dir string) error {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	privateDER, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return err
	}
	publicDER, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return err
	}
	group, err := NewGroupKey()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	files := []struct {
		name string
		mode fs.FileMode
		data []byte
	}{
		{SignKeyFile, 0o600, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: privateDER})},
		{SignPubFile, 0o644, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: publicDER})},
		{GroupKeyFile, 0o600, fmt.Appendf(nil, "# public key: %s\n%s\n", group.identity.Recipient(), group.Secret())},
	}
	for i, f := range files {
		if err := writeNew(filepath.Join(dir, f.name), f.data, f.mode); err != nil {
			for _, written := range files[:i] {
				err = errors.Join(err, os.Remove(filepath.Join(dir, written.name)))
			}
			return err
		}
	}
	return nil
}

func writeNew(path string, data []byte, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w; keys are never overwritten, so choose another folder", path, fs.ErrExist)
	} else if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// keyText is a key as typed or saved. Its origin is safe to put in a message.
type keyText struct{ origin, text string }

func readKey(pathOrText string) (keyText, error) {
	if (keyText{text: pathOrText}).kind() != "" || strings.ContainsAny(pathOrText, "\r\n") {
		return keyText{"the given key", pathOrText}, nil
	}
	f, err := os.Open(pathOrText)
	if err != nil {
		return keyText{}, fmt.Errorf("reading key: %w", err)
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, maxKeyFile+1))
	if err != nil {
		return keyText{}, fmt.Errorf("reading key: %w", err)
	}
	if len(b) > maxKeyFile {
		return keyText{}, fmt.Errorf("%s is too large to be a key file", pathOrText)
	}
	// Keys are ASCII, so a comment in a legacy code page does no harm.
	if converted, err := textenc.ToUTF8(b); err == nil {
		b = converted
	}
	return keyText{pathOrText, string(b)}, nil
}

const (
	kindSigner   = "a private signing key (" + SignKeyFile + ")"
	kindVerifier = "a public signing key (" + SignPubFile + ")"
	kindGroup    = "a group key (" + GroupKeyFile + ")"
)

func (k keyText) kind() string {
	switch {
	case strings.Contains(k.text, "PRIVATE KEY-----"):
		return kindSigner
	case strings.Contains(k.text, "PUBLIC KEY-----"):
		return kindVerifier
	case strings.Contains(strings.ToUpper(k.text), agePrefix):
		return kindGroup
	}
	return ""
}

// notA explains a key that cannot be used, without quoting it.
func (k keyText) notA(want string) error {
	if got := k.kind(); got != "" && got != want {
		return fmt.Errorf("%s is %s, but %s is needed", k.origin, got, want)
	}
	return fmt.Errorf("%s is not %s as 'flutecast keygen' writes it", k.origin, want)
}

// pemBlocks returns the contents of each block of one type. It tolerates the
// indentation and lost line breaks of a key pasted into YAML or a variable.
func (k keyText) pemBlocks(blockType string) [][]byte {
	begin, end := "-----BEGIN "+blockType+"-----", "-----END "+blockType+"-----"
	var blocks [][]byte
	for _, rest := range strings.Split(k.text, begin)[1:] {
		body, _, _ := strings.Cut(rest, end)
		body = strings.Join(strings.Fields(strings.ReplaceAll(body, `\n`, " ")), "")
		var der []byte // a damaged block stays in the list, and fails to parse
		if block, _ := pem.Decode([]byte(begin + "\n" + body + "\n" + end + "\n")); block != nil {
			der = block.Bytes
		}
		blocks = append(blocks, der)
	}
	return blocks
}
