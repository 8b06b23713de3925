package announce

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime/quotedprintable"
	"regexp"
	"strings"

	"example.com/flutecast/internal/textenc"
)

const maxParts = 5 * MaxSessions

var errTooLarge = fmt.Errorf("larger than %d bytes", MaxSize)

// toText undoes gzip and the text encoding, and ends every line with LF.
func toText(b []byte) (string, error) {
	if bytes.HasPrefix(b, []byte("\x1f\x8b")) {
		r, err := gzip.NewReader(bytes.NewReader(b))
		if err != nil {
			return "", err
		}
		if b, err = io.ReadAll(io.LimitReader(r, MaxSize+1)); err != nil {
			return "", fmt.Errorf("gzip: %w", err)
		}
	}
	if len(b) > MaxSize {
		return "", errTooLarge
	}
	// A bundle need not be UTF-8 as a whole: each XML part declares its own encoding.
	if converted, err := textenc.ToUTF8(b); err == nil {
		b = converted
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\x1a", "").Replace(string(b)), nil
}

// cutHeaders splits a MIME entity. Names are in lower case.
func cutHeaders(entity string) (headers map[string]string, body string) {
	const maxLines = 200
	headers = map[string]string{}
	last := ""
	for n := 0; entity != "" && n < maxLines; n++ {
		line, rest, _ := strings.Cut(entity, "\n")
		name, value, isHeader := strings.Cut(line, ":")
		name = strings.ToLower(strings.TrimSpace(name))
		switch {
		case name == "" && !isHeader:
			return headers, rest
		case isHeader && (strings.HasPrefix(name, "content-") || line[0] > ' '):
			last = name
			headers[name] = strings.TrimSpace(value)
		case line[0] <= ' ' && len(headers[last]) < 4096:
			headers[last] += strings.TrimSpace(line)
		}
		entity = rest
	}
	return headers, entity
}

var boundaryParameter = regexp.MustCompile(`(?i)boundary\s*=\s*(?:"([^"]+)"|([^\s;]+))`)

// splitParts cuts a multipart document. mime/multipart will not do: real bundles
// are left unclosed, and one saved from HTTP has lost its headers.
func splitParts(text string) ([]fragment, error) {
	delimiter, _, _ := strings.Cut(text, "\n")
	if !strings.HasPrefix(text, "--") {
		var headers map[string]string
		headers, text = cutHeaders(text)
		m := boundaryParameter.FindStringSubmatch(headers["content-type"])
		if m == nil {
			return nil, errors.New("neither an SDP nor a multipart/related bundle")
		}
		delimiter = "--" + cmp.Or(m[1], m[2])
	}
	delimiter = strings.TrimSpace(delimiter)

	var parts []fragment
	start, at := -1, 0
	flush := func() error {
		if start < 0 || strings.TrimSpace(text[start:at]) == "" {
			return nil
		}
		if len(parts) == maxParts {
			return fmt.Errorf("more than %d parts", maxParts)
		}
		part, err := readPart(text[start:at])
		parts = append(parts, part)
		return err
	}
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), delimiter); ok && rest == "--" {
			break
		} else if ok && rest == "" {
			if err := flush(); err != nil {
				return nil, err
			}
			start = at + len(line)
		}
		at += len(line)
	}
	err := flush()
	return parts, err
}

func readPart(entity string) (fragment, error) {
	headers, body := cutHeaders(entity)
	f := fragment{uri: headers["content-location"], contentType: mediaType(headers["content-type"])}
	var r io.Reader = strings.NewReader(body)
	switch strings.ToLower(headers["content-transfer-encoding"]) {
	case "base64":
		r = base64.NewDecoder(base64.StdEncoding, strings.NewReader(strings.Join(strings.Fields(body), "")))
	case "quoted-printable":
		r = quotedprintable.NewReader(r)
	}
	var err error
	if f.body, err = io.ReadAll(r); err != nil {
		return f, fmt.Errorf("part %.200q: %w", f.uri, err)
	}
	return f, nil
}

func mediaType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(media))
}
