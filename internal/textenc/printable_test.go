package textenc

import "testing"

func TestPrintable(t *testing.T) {
	for in, want := range map[string]string{
		"plan 地図.pdf":    "plan 地図.pdf",
		"a\x1b[2Jb":      `a\x1b[2Jb`,
		"two\nlines\r":   `two\nlines\r`,
		"c1\u009b":       `c1\u009b`,
		"fdp\u202e.exe":  `fdp\u202e.exe`,
		"not utf-8 \xff": `not utf-8 \xff`,
	} {
		if got := Printable(in); got != want {
			t.Errorf("Printable(%q) = %q, want %q", in, got, want)
		}
	}
}
