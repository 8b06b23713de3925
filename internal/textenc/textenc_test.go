package textenc

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestToUTF8(t *testing.T) {
	for name, in := range map[string]string{
		"plain":           "aé",
		"mark":            "\xef\xbb\xbfaé",
		"UTF-16LE":        "\xff\xfea\x00\xe9\x00",
		"UTF-16BE":        "\xfe\xff\x00a\x00\xe9",
		"UTF-16, no mark": "a\x00\xe9\x00",
		"UTF-32LE":        "\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00",
	} {
		if got, err := ToUTF8([]byte(in)); err != nil || string(got) != "aé" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if _, err := ToUTF8([]byte("a\nb\xe9")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("a code page gave %v, want an error that names line 2", err)
	}
}

func TestNewXMLDecoder(t *testing.T) {
	for _, in := range []string{
		"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>",
		"\r\n<?xml version='1.0' encoding='UTF-16'?><a>é</a>",
		"\xff\xfe<\x00a\x00>\x00\xe9\x00<\x00/\x00a\x00>\x00",
	} {
		var got string
		d, err := NewXMLDecoder([]byte(in))
		if err == nil {
			err = d.Decode(&got)
		}
		if err != nil || got != "é" {
			t.Errorf("%q: got %q, %v", in, got, err)
		}
	}
}

func FuzzToUTF8(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if out, err := ToUTF8(b); err == nil && !utf8.Valid(out) {
			t.Fatalf("accepted %q as %q", b, out)
		}
	})
}
