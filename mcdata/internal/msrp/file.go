package msrp

import (
	"bytes"
	"crypto/sha1" //nolint:gosec // only its size
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

// File holds the attributes of RFC 5547 section 6.
type File struct {
	Name string
	// Type is a media type without parameters.
	Type string
	// Size is -1 if absent.
	Size int64
	// SHA1 is required beside any other hash.
	SHA1, SHA256 []byte
	TransferID   string

	wholeRange string // a=file-range, which an answer repeats
}

// The RFC has these percent-encoded in a name. A slash must not pass for a folder.
var nameEscaper = strings.NewReplacer("\x00", "%00", "\r", "%0D", "\n", "%0A", `"`, "%22", "%", "%25", "/", "%2F", `\`, "%5C")

const token = `[!#-'*+.0-9A-Z^-~-]+`

var (
	selectorSyntax = regexp.MustCompile(`^(name|type|size|hash):((?:"[^"]*"|[^ "])+) *`)
	typeSyntax     = regexp.MustCompile(`^` + token + `/` + token + `$`)
	tokenSyntax    = regexp.MustCompile(`^` + token + `$`)
)

func (f *File) attributes(direction Direction) []string {
	var selectors []string
	if f.Name != "" {
		selectors = append(selectors, `name:"`+nameEscaper.Replace(f.Name)+`"`)
	}
	if name := bareType(f.Type); typeSyntax.MatchString(name) {
		selectors = append(selectors, "type:"+name)
	}
	if f.Size >= 0 {
		selectors = append(selectors, fmt.Sprintf("size:%d", f.Size))
	}
	if f.SHA1 != nil {
		selectors = append(selectors, "hash:sha-1:"+hexPairs(f.SHA1))
	}
	if f.SHA256 != nil {
		selectors = append(selectors, "hash:sha-256:"+hexPairs(f.SHA256))
	}
	lines := []string{
		strings.TrimSuffix("a=file-selector:"+strings.Join(selectors, " "), ":"),
		"a=file-transfer-id:" + f.TransferID,
	}
	if direction == SendOnly { // a receiver's answer must not have it
		lines = append(lines, "a=file-disposition:attachment")
	}
	if f.wholeRange != "" {
		lines = append(lines, "a=file-range:"+f.wholeRange)
	}
	return lines
}

func bareType(s string) string {
	name, _, _ := strings.Cut(s, ";")
	return strings.TrimSpace(name)
}

func hexPairs(b []byte) string { return strings.ReplaceAll(fmt.Sprintf("% X", b), " ", ":") }

func parseFile(attributes map[string]string) (*File, error) {
	rest, ok := attributes["file-selector"]
	if !ok {
		return nil, nil //nolint:nilnil // a session need not carry a file
	}
	f := &File{Size: -1, TransferID: attributes["file-transfer-id"]}
	if !tokenSyntax.MatchString(f.TransferID) {
		return nil, errors.New("a=file-transfer-id is missing or not a token")
	}
	for rest != "" {
		m := selectorSyntax.FindStringSubmatch(rest)
		if m == nil {
			return nil, fmt.Errorf("a=file-selector: %.40q is not a name, type, size or hash", rest)
		}
		if err := f.setSelector(m[1], m[2]); err != nil {
			return nil, fmt.Errorf("a=file-selector: %s: %w", m[1], err)
		}
		rest = rest[len(m[0]):]
	}
	f.wholeRange = attributes["file-range"]
	if r := f.wholeRange; r != "" && r != "1-*" && r != fmt.Sprintf("1-%d", f.Size) {
		return nil, fmt.Errorf("a=file-range:%.40q: only whole files are transferred", r)
	}
	return f, nil
}

func (f *File) setSelector(kind, value string) (err error) {
	switch kind {
	case "name":
		if len(value) < 3 || value[0] != '"' || strings.IndexByte(value[1:], '"') != len(value)-2 {
			return errors.New("not a quoted name")
		}
		f.Name, err = url.PathUnescape(value[1 : len(value)-1])
	case "type":
		if f.Type = bareType(value); !typeSyntax.MatchString(f.Type) {
			return fmt.Errorf("%.40q is not a media type", value)
		}
	case "size":
		f.Size, err = parseSize(value)
	case "hash":
		algorithm, pairs, _ := strings.Cut(value, ":")
		switch strings.ToLower(algorithm) {
		case "sha-1":
			f.SHA1, err = parseDigest(pairs, sha1.Size)
		case "sha-256":
			f.SHA256, err = parseDigest(pairs, sha256.Size)
		}
	}
	return err
}

func parseDigest(pairs string, size int) ([]byte, error) {
	digest, err := hex.AppendDecode(nil, bytes.ReplaceAll([]byte(pairs), []byte(":"), nil))
	if err != nil || len(digest) != size {
		return nil, fmt.Errorf("not %d bytes in hex", size)
	}
	return digest, nil
}
