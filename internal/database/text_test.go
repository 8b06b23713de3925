package database

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func FuzzAnyStringBecomesTextAndComesBack(f *testing.F) {
	for _, seed := range []string{"", "Météo \uFFFD", "a\x00b", "caf\xe9", "\U0010FE41", "\U0010FFFD\xf4", "\xf4\x8f\xb8"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		stored := escape(text)
		if !utf8.ValidString(stored) || strings.Contains(stored, "\x00") || unescape(stored) != text {
			t.Errorf("%q is stored as %q, and read as %q", text, stored, unescape(stored))
		}
	})
}
