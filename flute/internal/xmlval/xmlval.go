// Package xmlval reads and writes the XML documents of TS 26.346.
package xmlval

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"example.com/flutecast/internal/textenc"
)

// SchemaVersionNamespace holds the schemaVersion and delimiter elements.
const SchemaVersionNamespace = "urn:3gpp:metadata:2009:MBMS:schemaVersion"

// Unmarshal decodes a document in any text encoding.
func Unmarshal(b []byte, v any) error {
	d, err := textenc.NewXMLDecoder(b)
	if err != nil {
		return err
	}
	if err = d.Decode(v); errors.Is(err, io.EOF) {
		return errors.New("the document has no XML element")
	}
	return err
}

// Marshal encodes a struct of strings and numbers, with an XML declaration.
func Marshal(v any) []byte {
	b, err := xml.MarshalIndent(v, "", " ")
	if err != nil {
		panic(fmt.Sprintf("xmlval: %T cannot be XML: %v", v, err))
	}
	return append(append([]byte(xml.Header), b...), '\n')
}

// Bool reads an xs:boolean, and gives the fallback for anything else.
func Bool(s string, fallback bool) bool {
	switch strings.ToLower(strings.TrimSpace(s)) {
	case "true", "1":
		return true
	case "false", "0":
		return false
	}
	return fallback
}

// Trimmed drops the white space around each value, and the empty values.
func Trimmed(values []string) []string {
	var kept []string
	for _, v := range values {
		if v = strings.TrimSpace(v); v != "" {
			kept = append(kept, v)
		}
	}
	return kept
}
