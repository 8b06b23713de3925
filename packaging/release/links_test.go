package main

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"

	"example.com/flutecast/internal/testenv"
)

func TestLinksInTheRepository(t *testing.T) {
	for _, fault := range checkLinks(t, os.DirFS(testenv.Root(t))) {
		t.Error(fault)
	}
}

// An archive has no source, so a link that works in the repository may not work there.
func TestLinksInTheArchive(t *testing.T) {
	t.Chdir(testenv.Root(t))
	archive := must(writeZip("release", must(manual()), ""))
	unpacked := must(fs.Sub(must(zip.NewReader(bytes.NewReader(archive), int64(len(archive)))), "release"))
	for _, fault := range checkLinks(t, unpacked) {
		t.Error(fault)
	}
}

// Comments and messages name pages too.
func TestPagesThatTheSourceNames(t *testing.T) {
	root := os.DirFS(testenv.Root(t))
	mention := regexp.MustCompile(`docs/[a-z-]+\.md`)
	must(0, fs.WalkDir(root, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		for _, page := range mention.FindAll(must(fs.ReadFile(root, name)), -1) {
			if _, err := fs.Stat(root, string(page)); err != nil {
				t.Errorf("%s names %s, which does not exist", name, page)
			}
		}
		return nil
	}))
}

func TestBrokenLinksAreFound(t *testing.T) {
	faults := checkLinks(t, fstest.MapFS{
		"README.md": {Data: []byte("# Top\n[a](docs/a.md#what-recv---out-does) [b](docs/a.md#twice-1) [c](#top) [d](https://example.org/x)\n\n" +
			"`[code](none.md)`\n\n| x |\n|---|\n| [e](docs/A.md) |\n\n![f](docs/none.png) [g](docs/a.md#a-comment)\n")},
		"docs/a.md":     {Data: []byte("# What `recv --out` does?\n## Twice\n## Twice\n```sh\n# A comment\n```\n[h](../../README.md)\n")},
		"docs/alone.md": {Data: []byte("[i](alone.md)\n")},
	})
	want := []string{
		"README.md: docs/A.md leads to no file",
		"README.md: docs/none.png leads to no file",
		"README.md: docs/a.md#a-comment leads to no heading",
		"docs/a.md: ../../README.md leads to no file",
		"docs/alone.md: no other page links to it",
	}
	if !slices.Equal(faults, want) {
		t.Errorf("got %q\nwant %q", faults, want)
	}
}

// checkLinks returns what is wrong with the links of a manual. It does not follow those to other sites.
func checkLinks(t *testing.T, root fs.FS) (faults []string) {
	names := append([]string{"README.md"}, must(fs.Glob(root, "docs/*.md"))...)
	pages, reached := map[string]page{}, map[string]bool{"README.md": true}
	for _, name := range names {
		pages[name] = parsePage(must(fs.ReadFile(root, name)))
	}
	for _, name := range names {
		for _, link := range pages[name].links {
			target, err := url.Parse(link)
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			} else if target.IsAbs() {
				continue
			}
			file := name
			if target.Path != "" {
				file = path.Join(path.Dir(name), target.Path)
			}
			reached[file] = reached[file] || file != name
			if _, err := fs.Stat(root, file); err != nil || path.IsAbs(target.Path) {
				faults = append(faults, fmt.Sprintf("%s: %s leads to no file", name, link))
			} else if target.Fragment != "" && !slices.Contains(pages[file].anchors, target.Fragment) {
				faults = append(faults, fmt.Sprintf("%s: %s leads to no heading", name, link))
			}
		}
	}
	for _, name := range names {
		if !reached[name] {
			faults = append(faults, name+": no other page links to it")
		}
	}
	return faults
}

type page struct{ links, anchors []string }

func parsePage(source []byte) (p page) {
	document := goldmark.New(goldmark.WithExtensions(extension.Table)).Parser().Parse(text.NewReader(source))
	must(0, ast.Walk(document, func(node ast.Node, entering bool) (ast.WalkStatus, error) {
		if !entering {
			return ast.WalkContinue, nil
		}
		switch node := node.(type) {
		case *ast.Link:
			p.links = append(p.links, string(node.Destination))
		case *ast.Image:
			p.links = append(p.links, string(node.Destination))
		case *ast.Heading:
			p.anchors = append(p.anchors, anchor(string(node.Lines().Value(source)), p.anchors))
		}
		return ast.WalkContinue, nil
	}))
	return p
}

var notInAnchors = regexp.MustCompile(`[^\pL\pN _-]`)

// anchor names a heading as GitHub does, with a number if an earlier heading has the name.
func anchor(heading string, taken []string) string {
	plain := strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
	name := plain
	for n := 1; slices.Contains(taken, name); n++ {
		name = fmt.Sprint(plain, "-", n)
	}
	return name
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
