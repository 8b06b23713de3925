package exclude

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

const sample = `t/a.o t/b.c t/.git/x t/sub/a.o t/sub/build/x t/sub/deep/b.c t/build t/[x] t/a*b t/a\b t/é t/sub/t/x t/A1`

// kept returns the names that a walk of dir meets.
func kept(t *testing.T, dir string, rules Rules) (names []string) {
	t.Helper()
	if err := fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if name == "." || !rules.Match(name, d.IsDir()) {
			names = append(names, name)
		} else if d.IsDir() {
			return fs.SkipDir
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return names
}

func TestPatternsLeaveOutWhatRsyncDoes(t *testing.T) {
	rsync, source := testenv.Tool(t, "rsync"), t.TempDir()
	for name := range strings.FieldsSeq(sample) {
		path := filepath.Join(source, name)
		if os.MkdirAll(filepath.Dir(path), 0o777) != nil || os.WriteFile(path, nil, 0o666) != nil {
			t.Skipf("this disk cannot hold %s", name)
		}
	}
	for _, list := range []string{
		"*.o", "build", "build/", "/build", "/t/build", "sub/a.o", "ub/a.o", "sub/*", "sub/**", "sub/***", "/t/*/a.o", "t/**/b.c", "**/b.c",
		"**b.c", "s**x", ".*", "?.c", "?", "??", "[ab].?", "[!a].?", "[^a-b]*", "[[:upper:]][0-9]", `\[x]`, `a\*b`, `a\b`, "[]x]", "t", "t/x", "*/",
		"sub[/]a.o", "- *.c", "+ /t/a.o|*.o", "*.o|!|*.c", "", "+ */|+ *.c|*",
	} {
		patterns, copied := strings.Split(list, "|"), t.TempDir()
		args := []string{"-r", filepath.Join(source, "t"), copied}
		for _, pattern := range patterns {
			args = append(args, "--exclude="+pattern)
		}
		if out, err := exec.CommandContext(t.Context(), rsync, args...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		rules, err := Compile(patterns)
		if got, want := kept(t, source, rules), kept(t, copied, nil); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q keeps %q, and rsync %q; %v", list, got, want, err)
		}
	}
}

func TestBadPatternsAreRefused(t *testing.T) {
	for _, pattern := range []string{"a[", "[z-a]", "[[:nothing:]]", strings.Repeat("x", MaxBytes)} {
		if _, err := Compile([]string{pattern}); err == nil {
			t.Errorf("%.20q is taken", pattern)
		}
	}
}

func FuzzCompile(f *testing.F) {
	f.Add("/a/**/[!b-c[:digit:]]?\\*/", "a/\xff/x")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		rules, err := Compile([]string{"+ " + pattern})
		if err == nil && rules.Match(name, true) {
			t.Errorf("including %q excludes %q", pattern, name)
		}
	})
}
