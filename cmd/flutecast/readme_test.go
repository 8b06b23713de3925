package main

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

// The README's commands run as written, but on loopback, and on a group and port of their own.
func TestREADME(t *testing.T) {
	root := testenv.Root(t)
	readme, err := os.ReadFile(filepath.Join(root, "README.md"))
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	if err := os.CopyFS("docs", os.DirFS(filepath.Join(root, "docs"))); err != nil {
		t.Fatal(err)
	}
	local := strings.NewReplacer("go run ./cmd/", "", "eth0", "127.0.0.1 --group "+testenv.Group(t).String())
	background, stop := context.WithCancel(t.Context())
	defer stop()
	var waiting []chan ran
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(readme), -1) {
		for line := range strings.Lines(block[1]) {
			args := strings.Fields(local.Replace(line))
			switch line = strings.TrimSpace(line); {
			case line == "go test ./...", line == "go install ./cmd/flutecast": // this test is both
			case args[0] != "flutecast":
				t.Fatalf("cannot run %q", line)
			case args[len(args)-1] == "&":
				done := make(chan ran, 1)
				waiting = append(waiting, done)
				go func() { done <- runUntil(background, "", args[1:len(args)-1]...) }()
			default:
				runLine(t, "", args[1:]...).expect(t, 0)
			}
		}
	}
	for _, done := range waiting {
		(<-done).expect(t, 0, "verified")
	}
	page, err := os.ReadFile("docs/lan.md")
	if err != nil {
		t.Fatal(err)
	}
	expectFiles(t, "incoming", map[string]string{"docs/lan.md": string(page)})
}
