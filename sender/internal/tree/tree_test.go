package tree

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"
)

func TestNamesThatCannotAllLand(t *testing.T) {
	for _, c := range []struct{ tops, names, want string }{
		{"a a", "a a", "both arrive as a"},
		{"a a", "a a/b", "a would have to be both"},
		{"a b a", "a/x/y b/z a/x", "a/x would have to be both"},
		{". .", "a/x b a/x", "both arrive as a/x"},
		{". a", "a/x b/y a/x", "both arrive as a/x"},
		{"a a", "a/x a/y", ""},
		{"d", "d/README d/e/readme d/Readme d/readme", "d/README=d/Readme d/Readme=d/readme "},
		{"d", "d/caf\u00e9 d/cafe\u0301", "d/caf\u00e9=d/cafe\u0301 "},
		{"Lib lib", "Lib/a Lib/b lib/a lib/c", "Lib=lib "},
		{"d", "d/\u03a3 d/\u03c2/x", "d/\u03a3=d/\u03c2 "},
	} {
		var roots []root
		for top := range strings.FieldsSeq(c.tops) {
			roots = append(roots, root{name: strings.Trim(top, ".")})
		}
		got := ""
		l := newLanding(roots, func(a, b string) { got += a + "=" + b + " " })
		for name := range strings.FieldsSeq(c.names) {
			if err := l.add(Entry{Name: name}); err != nil {
				got += err.Error()
			}
		}
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", c.names, got, c.want)
		}
	}
}

func TestFoldersThatWereLeftAreForgotten(t *testing.T) {
	l := newLanding([]root{{name: "top"}}, nil)
	for i := range 100 {
		if err := l.add(Entry{Name: fmt.Sprintf("top/%d/deep/file", i)}); err != nil || len(l.folders) != 4 {
			t.Fatalf("%d folders are held; %v", len(l.folders), err)
		}
	}
}

func TestAnInterruptedReadOfStandardInputLeavesNoCopy(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	t.Setenv("TMP", temp)
	ctx, cancel := context.WithCancel(t.Context())
	r, w := io.Pipe()
	defer w.Close()
	go func() {
		_, _ = io.WriteString(w, "secret")
		cancel()
	}()
	_, err := Find(ctx, []string{Stdin}, Options{Stdin: r, Logger: slog.New(slog.DiscardHandler)})
	if left, _ := os.ReadDir(temp); err == nil || len(left) > 0 {
		t.Errorf("%v is left; %v", left, err)
	}
}
