package protocol

import (
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"
)

var names = map[string]string{
	"Übersicht 2.pdf": "Übersicht 2.pdf", "../../etc/passwd": "passwd", `C:\boot.ini`: "boot.ini",
	"": "file", "..": "file", "dir/": "file", ".flutecast": "_.flutecast", "-rf": "_-rf", "NUL.txt": "_NUL.txt",
	"a\x1b[2J\n": "a_[2J_", "x\u202egpj.exe": "x_gpj.exe", "a:stream. ": "a_stream", "\xff": "_",
	strings.Repeat("é", 200) + ".pdf": strings.Repeat("é", 118) + ".pdf",
}

func TestSafeName(t *testing.T) {
	for name, want := range names {
		if got := SafeName(name); got != want {
			t.Errorf("SafeName(%q) = %q, want %q", name, got, want)
		}
	}
}

func FuzzSafeName(f *testing.F) {
	for name := range names {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		got := SafeName(name)
		if !filepath.IsLocal(got) || strings.ContainsAny(got, "/\\\x00") || got[0] == '.' || len(got) > maxName+1 || !utf8.ValidString(got) {
			t.Fatalf("SafeName(%q) = %q", name, got)
		}
	})
}
