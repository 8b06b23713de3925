package receiver

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/sender"
)

func TestLocationsStayInside(t *testing.T) {
	top := t.TempDir()
	dir, outside := filepath.Join(top, "out"), files{"keep": []byte("keep")}.write(t, filepath.Join(top, "outside"))
	files{"plain": []byte("x"), "folder/x": []byte("x")}.write(t, dir)
	for link, target := range map[string]string{"away": outside, "state": ".flutecast", "link": filepath.Join(outside, "keep")} {
		if err := os.Symlink(target, filepath.Join(dir, link)); err != nil {
			t.Skip("no symbolic links here:", err)
		}
	}
	for location, words := range map[string]string{
		"../outside/keep":            "climbs",
		"file:///a/%2e%2e/%2e%2e/up": "climbs",
		"away/keep":                  "symbolic link",
		"state/ledger":               "symbolic link",
		"link":                       "--overwrite",
		".flutecast/ledger":          "reserved",
		"a/.FluteCast/x":             "reserved",
		"plain/x":                    "not a folder",
		"folder":                     "a folder has that name",
	} {
		packets := record(t, noCode, prepared{}, files{"a": []byte("evil")}, func(o *sender.File) { o.Location = location })
		packets.replay(t, Config{Dir: dir}).expect(t, location, Refused, words)
	}
	for _, location := range []string{"link", filepath.ToSlash(filepath.Join(outside, "keep"))} {
		packets := record(t, noCode, prepared{}, files{"a": []byte("evil")}, func(o *sender.File) { o.Location = location })
		if res := packets.replay(t, Config{Dir: dir, Overwrite: true}).expect(t, location, Verified, ""); !strings.HasPrefix(res.Path, dir) {
			t.Errorf("%s landed at %s", location, res.Path)
		}
	}
	files{"keep": []byte("keep")}.expectIn(t, outside)
}

func TestOnlyOurOwnFilesAreReplaced(t *testing.T) {
	dir := files{"theirs": []byte("mine!"), "longer": []byte("mine, longer"), "same": []byte("one..")}.write(t, t.TempDir())
	version := func(content string) recording {
		return record(t, noCode, prepared{}, files{"theirs": []byte(content), "longer": []byte(content), "same": []byte(content), "ours": []byte(content), "edited": []byte(content)})
	}
	got := version("one..").replay(t, Config{Dir: dir})
	got.expect(t, "theirs", Refused, "--overwrite")
	got.expect(t, "longer", Refused, "--overwrite")
	got.expect(t, "same", Unchanged, "")

	onlyFDTs := version("one..").without(func(uint64, int, int) bool { return true })
	onlyFDTs.replay(t, Config{Dir: dir}).expect(t, "ours", Unchanged, "")

	files{"edited": []byte("my edit")}.write(t, dir)
	got = version("two..").replay(t, Config{Dir: dir})
	got.expect(t, "ours", Verified, "")
	got.expect(t, "same", Refused, "--overwrite")
	files{"theirs": []byte("mine!"), "longer": []byte("mine, longer"), "same": []byte("one.."), "ours": []byte("two.."), "edited": []byte("my edit")}.expectIn(t, dir)

	version("3").replay(t, Config{Dir: dir, Overwrite: true})
	files{"theirs": []byte("3"), "longer": []byte("3"), "same": []byte("3"), "ours": []byte("3"), "edited": []byte("3")}.expectIn(t, dir)
}

func TestSizesAndBombsAreRefused(t *testing.T) {
	dir := t.TempDir()
	content := files{"bomb": make([]byte, 1<<20), "good": text, "over": text, "vast": text}
	packets := record(t, noCode, prepared{Gzip: true}, content, func(o *sender.File) {
		o.ContentLength = map[string]int64{"bomb": 2000, "good": o.ContentLength, "over": 1 << 60, "vast": 1 << 55}[filepath.Base(o.Location)]
	})
	got := packets.replay(t, Config{Dir: dir, MaxFileSize: 1 << 56})
	got.expect(t, "bomb", Refused, "bomb")
	got.expect(t, "over", Refused, "over the limit")
	got.expect(t, "vast", Refused, "no space")
	if (files{"good": text}).expectIn(t, dir); workFiles(dir) != 0 {
		t.Error("work was left behind")
	}
}

func TestFolderIsLockedAndVersioned(t *testing.T) {
	dir := t.TempDir()
	first := must(New(Config{Dir: dir}))
	if _, err := New(Config{Dir: dir}); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a second receiver gave %v", err)
	}
	first.Close()
	again := must(New(Config{Dir: dir}))
	if again.Close(); again.ID() != first.ID() {
		t.Errorf("the ID changed from %s to %s", first.ID(), again.ID())
	}
	files{".flutecast/state.json": []byte(`{"format": 2}`)}.write(t, dir)
	if _, err := New(Config{Dir: dir}); err == nil || !strings.Contains(err.Error(), "newer") {
		t.Errorf("a newer format gave %v", err)
	}
}
