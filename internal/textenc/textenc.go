// Package textenc reads text as editors and other systems save it, and makes
// untrusted text harmless to print on a terminal.
package textenc

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const bom = "\ufeff"

// ToUTF8 returns b as UTF-8 without a byte-order mark. It recognises UTF-16 and
// UTF-32. A legacy code page cannot be told from the bytes, so it is an error.
func ToUTF8(b []byte) ([]byte, error) {
	b, err := narrow(b)
	if err != nil {
		return nil, err
	}
	if utf8.Valid(b) {
		return b, nil
	}
	at := 0
	for {
		r, size := utf8.DecodeRune(b[at:])
		if r == utf8.RuneError && size <= 1 {
			break
		}
		at += size
	}
	return nil, fmt.Errorf("line %d: byte 0x%02X is not UTF-8; save the text as UTF-8", 1+bytes.Count(b[:at], []byte("\n")), b[at])
}

// narrow converts UTF-16 and UTF-32, and drops byte-order marks.
func narrow(b []byte) ([]byte, error) {
	if enc := wideEncoding(b); enc != nil {
		var err error
		if b, err = enc.NewDecoder().Bytes(b); err != nil {
			return nil, fmt.Errorf("decoding %v: %w", enc, err)
		}
	}
	for bytes.HasPrefix(b, []byte(bom)) {
		b = b[len(bom):]
	}
	return b, nil
}

// wideEncoding goes by the mark, or by the zeros around a first ASCII character.
func wideEncoding(b []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(b, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"), len(b) >= 4 && b[0] != 0 && b[1]|b[2]|b[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"), len(b) >= 4 && b[3] != 0 && b[0]|b[1]|b[2] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(b) >= 2 && b[0] != 0 && b[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(b) >= 2 && b[0] == 0 && b[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

var declaredEncoding = regexp.MustCompile(`^<\?xml[^>]*\sencoding\s*=\s*["']([^"']+)["']`)

// NewXMLDecoder decodes a document in any Unicode form, or in the code page that
// it declares. Valid UTF-8 wins over the declaration, which editors leave stale.
func NewXMLDecoder(b []byte) (*xml.Decoder, error) {
	b, err := narrow(b)
	if err != nil {
		return nil, err
	}
	b = bytes.TrimSpace(b)
	if m := declaredEncoding.FindSubmatch(b); m != nil && !utf8.Valid(b) {
		if name := string(m[1]); !strings.HasPrefix(strings.ToLower(name), "utf") {
			enc, err := htmlindex.Get(name)
			if err != nil {
				return nil, fmt.Errorf("unknown XML encoding %q", name)
			}
			if b, err = enc.NewDecoder().Bytes(b); err != nil {
				return nil, fmt.Errorf("decoding %s: %w", name, err)
			}
		}
	}
	d := xml.NewDecoder(bytes.NewReader(b))
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	return d, nil
}
