package database

import (
	"strings"
	"unicode/utf8"
)

// PostgreSQL's text holds neither NUL nor bytes that are not UTF-8, and names and reports
// from the network may have both. Such a byte b is stored as the private-use character
// escapes+b, and so is each byte of a character that is itself in that range.
const (
	escapes = 0x10FE00
	// escapeLead is the first byte of every such character.
	escapeLead = "\xf4"
)

func isEscape(r rune) bool { return r&^0xff == escapes }

func escape(text string) string {
	if utf8.ValidString(text) && !strings.Contains(text, "\x00") && !strings.Contains(text, escapeLead) {
		return text
	}
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == 0 || r == utf8.RuneError && size == 1 || isEscape(r) {
			for i := range size {
				out.WriteRune(escapes + rune(text[i]))
			}
		} else {
			out.WriteRune(r)
		}
		text = text[size:]
	}
	return out.String()
}

func unescape(text string) string {
	if !strings.Contains(text, escapeLead) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if isEscape(r) {
			out.WriteByte(byte(r))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
